"""What a result asks of the model that it was fitted to."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from jax import Array
from numpy.typing import ArrayLike

from jaxmc.core.types import Key
from jaxmc.storage.trees import storable

# Values by the model's own names, with no axis for chains or draws.
Draw = dict[str, Array]


@storable("labels")
class Labels(NamedTuple):
    """What ArviZ gets of a model; see `Model`."""

    dims: Mapping[str, Sequence[str | None]] = {}
    coords: Mapping[str, ArrayLike] = {}
    observed_data: Mapping[str, ArrayLike] = {}
    constant_data: Mapping[str, ArrayLike] = {}
    log_likelihood_sites: Sequence[str] | None = None


class Predictor(Protocol):
    """What a result asks of a model on any data. `Model` says how these are called."""

    def pointwise(self, draw: Draw) -> Draw:
        """For each observed variable, the log likelihood of each of its observations."""

    def draw_predictive(self, key: Key, draw: Draw) -> Draw:
        """New values of the observed variables, given the latent ones in `draw`.

        A latent variable that `draw` lacks, or has in another shape, is drawn from its prior. It
        is returned too, as is any deterministic variable that may differ from the one in `draw`.
        """


class Model(Predictor, Protocol):
    """A model with its data, as `Result` uses it. `jaxmc.interop.target.Target` is one.

    A `draw` is one row of `result.draws`: the latent and deterministic variables in natural terms.
    Methods that take a draw or a key are pure JAX functions for one of them. The result traces
    them, and maps them over all draws in batches of bounded memory. Nothing here is asked for
    while sampling, so it should be computed on demand. A result pickles only if its model does.

    Attributes:
        example: a position.
        hidden_sites: entries of a draw that only the model reads.
        generated_sites: entries that `draw_summed` adds to a draw, though nothing was summed out.
        log_likelihood_sites: those of them that are the `pointwise` log likelihood, if the model
            has no other.
    """

    example: Draw
    hidden_sites: tuple[str, ...]
    generated_sites: tuple[str, ...]
    log_likelihood_sites: tuple[str, ...] | None

    @property
    def dims(self) -> Mapping[str, Sequence[str | None]]:
        """For any variable, observed ones too, a name or None for each axis of one draw.

        An array of that variable with fewer axes, such as the log likelihood of a multivariate
        observation, gets the leading names.
        """

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        """The labels along some of the named axes. The others count from 0."""

    @property
    def observed_data(self) -> Mapping[str, ArrayLike]:
        """The value of each observed variable."""

    @property
    def constant_data(self) -> Mapping[str, ArrayLike]:
        """Named inputs that have no distribution, such as predictors."""

    def derived(self, draw: Draw) -> Draw:
        """The deterministic variables, from the latent ones in `draw`."""

    def log_priors(self, draw: Draw) -> Draw:
        """For each latent variable, the log prior of its elements; or none, if that is unknown."""

    def draw_prior_predictive(self, key: Key) -> tuple[Draw, Draw]:
        """The latent and deterministic variables from the prior, and observations given them."""

    def with_data(self, *args: Any, **kwargs: Any) -> Predictor:
        """The same model on other data, which may differ in size and need not have outcomes."""

    @property
    def summed_sites(self) -> Mapping[str, tuple[int, ...]]:
        """The shapes of any discrete variables that were summed out of the density."""

    def draw_summed(self, key: Key, draw: Draw) -> Draw:
        """What `draw` lacks: the `summed_sites` given it and the data, and what depends on them."""
