"""What `run` and `sample` return."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmc import random
from jaxmc.adaptation import rescue
from jaxmc.backend import precision
from jaxmc.backend.compiling import called_once
from jaxmc.backend.layout import map_numbers
from jaxmc.backend.pytree import (
    Node,
    PyTree,
    is_traced,
    named_leaves,
    one_chain,
    rows,
    same_structure,
    size_of,
    static,
)
from jaxmc.core import tally, traits
from jaxmc.core.checks import check_count, describe
from jaxmc.core.estimate import Estimate
from jaxmc.core.extras import require
from jaxmc.core.kernel import Events, Kernel
from jaxmc.core.plain import outer_kernel, outer_state
from jaxmc.core.types import Key
from jaxmc.probes.constants import fixed_by
from jaxmc.probes.density import densities
from jaxmc.probes.draws import Findings
from jaxmc.random.bits import check_key
from jaxmc.results import arviz, concerns, html, statistics
from jaxmc.results.model import Draw, Model
from jaxmc.results.per_draw import for_each_draw, prior_draws
from jaxmc.results.summary import Records, Streamed, Summary, constants, summarise
from jaxmc.results.summary.table import listed
from jaxmc.results.summary.verdict import without_draws

# Showing a result computes its summary only up to this size, which takes a few seconds.
_MOST_SCALARS_SHOWN, _MOST_BYTES_SHOWN = 2000, 2**26

# Summed sites are exact draws given the others, so a summary's checks lose nothing without them.
_MOST_SUMMED_SHOWN = 100

_FEWEST_PROBED, _MOST_PROBED_BYTES = 256, 2**25
_MOST_UNASKED, _PRIOR_DRAWS = 2**28, 1000


def _own_stream(key: Key) -> Key:
    """Apart from what a prediction draws with the same key."""
    return random.split(key, 1)[0]


class Chains(NamedTuple):
    """What each chain carries from step to step.

    `memories` are the streaming recorders'. `failed` has, for each entry of the position, the
    first step at which it was NaN or infinite.
    """

    states: PyTree
    memories: tuple[PyTree, ...]
    failed: dict[str, jax.Array]


class Recording(Protocol):
    """What a result asks of the `record=` argument that made it."""

    @property
    def keeps_draws(self) -> bool: ...

    @property
    def keeps_position(self) -> bool: ...

    @property
    def keeps_statistics(self) -> bool: ...

    def finish(self, memories: tuple[PyTree, ...], count: int) -> PyTree: ...

    def streamed(
        self, memories: tuple[PyTree, ...], count: int, earlier: PyTree
    ) -> dict[str, Streamed]: ...


class Result(Node):
    """The outcome of a run. It is a pytree, so `jax.jit` and `jax.vmap` can return it.

    Attributes:
        events: each chain's counts over the run, such as `accepted`, `invalid` and `diverged`;
            those of a combinator's parts are under `events["parts"][name]`.
        tuning: from `sample`, the `values` and `signals` of each warmup step.
        steps: how many steps each chain took.
        stopped_by: what ended the run: `"steps"` if it took all that were asked for, `"ess"` or
            `"mcse"` if it met that target, `"seconds"`, or `"interrupt"` for Ctrl-C.
    """

    events: Events
    tuning: PyTree = None
    steps: int = static()
    stopped_by: str = static(default="steps")
    _kernel: Kernel
    _recording: Recording
    _chains: Chains
    _draws: PyTree
    _statistics: jax.Array | None = None
    _key: Key | None = None  # draws back the sites that the model summed out
    _starts: PyTree = None  # the positions before the warmup
    _halfway: PyTree = None  # the positions in the middle of the warmup
    _failed_in_warmup: dict[str, jax.Array] | None = None
    _restarted: jax.Array | None = None  # which chains warmup restarted
    _notes: tuple[str, ...] = static(default=())  # lines for the summary
    _warnings: tuple[str, ...] = static(default=())  # each makes the run untrusted
    _model: Model | None = static(default=None)
    _count: int = static()
    _rank: int = static()

    @staticmethod
    def _of(
        kernel: Kernel,
        recording: Recording,
        chains: Chains,
        events: Events,
        draws: PyTree,
        steps: int,
        count: int,
    ) -> "Result":
        draws, kept = statistics.apart(draws) if recording.keeps_statistics else (draws, None)
        return Result(
            events=events,
            steps=steps,
            _kernel=kernel,
            _recording=recording,
            _chains=chains,
            _draws=draws,
            _statistics=kept,
            _count=count,
            _rank=jax.tree.leaves(chains.states)[0].ndim,
        )

    def with_model(self, model: Model, key: Key | None = None) -> "Result":
        """This result with the model that it sampled, as `jaxmc.fit` returns its own.

        Args:
            model: from `jaxmc.interop`. The draws must hold its latent sites, as they do with
                `record=model.record`.
            key: a JAX key, to draw back any sites that the model summed out.
        """
        if not hasattr(model, "draw_predictive"):
            raise TypeError(f"model must come from jaxmc.interop, but it is {describe(model)}.")
        if model.summed_sites:
            check_key(key)
        return self._with_model(model, key)

    def _with_model(self, model: Model | None, key: Key | None) -> "Result":
        """With the model whose `record` made the draws, or None for a plain density.

        `key` draws back any sites that the model summed out. It may be the run's own.
        """
        return self.replace(_model=model, _key=key if model and model.summed_sites else None)

    def _with_findings(self, findings: Findings) -> "Result":
        return self.replace(
            _warnings=self._warnings + findings.warnings, _notes=self._notes + findings.notes
        )

    def _precision(self) -> contextlib.AbstractContextManager[None]:
        """Float64, if that is what the draws were made in."""
        return precision.in_float64(self._is_float64)

    @property
    def _is_float64(self) -> bool:
        states = self._chains.states
        return precision.is_float64(states) and not is_traced(states)

    def _drawn(self, like: PyTree) -> PyTree:
        """The part of the draws that has the structure of `like`, if they have one in memory."""
        draws = self._draws
        if isinstance(like, Mapping) and isinstance(draws, Mapping):
            draws = {name: draws.get(name) for name in like}
        in_memory = all(isinstance(x, jax.Array | np.ndarray) for x in jax.tree.leaves(draws))
        return draws if self._count and in_memory and same_structure(draws, like) else None

    def _positions(self, most: int, like: PyTree = None, or_last: bool = True) -> PyTree:
        """Up to `most` of the draws in random order, as positions `like` this or like the chains'.

        If they hold none, it is the chains' last positions, `or_last`, and otherwise None.
        """
        last, rng = self._chains.states.position, np.random.default_rng(0)
        most = min(
            most, max(_FEWEST_PROBED, _MOST_PROBED_BYTES // max(size_of(one_chain(last)), 1))
        )
        draws = self._drawn(last if like is None else like)
        if draws is not None and like is None and not self._recording.keeps_position:
            # A function of the user's may record something else under the same names.
            pairs = zip(*map(jax.tree.leaves, (rows(draws, np.s_[:, -1]), last)), strict=True)
            draws = draws if all(np.array_equal(*pair) for pair in pairs) else None
        if draws is None:
            return map_numbers(lambda x: np.asarray(x)[:most], last) if or_last else None
        total = self._chain_count * self._count
        return rows(draws, np.divmod(rng.choice(total, min(most, total), False), self._count))

    @property
    def draws(self) -> PyTree:
        """What `record` returned at each kept step, with leading axes `(chains, draws)`."""
        if not self._recording.keeps_draws:
            raise ValueError(
                "This run kept no draws: record= held only streaming recorders, whose results are "
                "in result.recorded. To keep draws too, add a function of the state, as in "
                "record=(lambda state: state.position, jaxmc.Moments())."
            )
        return self._draws if self._key is None else self._draws | self._drawn_back

    @cached_property
    def _drawn_back(self) -> Draw:
        """The summed sites, on first use: they may take far more memory than all the others."""
        assert self._model is not None
        assert self._key is not None
        self._require_one_run("draws")
        return self._for_each(
            self._model.draw_summed, self._draws, called_once(_own_stream)(self._key)
        )

    def _for_each(
        self, function: Callable[..., PyTree], draws: PyTree, *args: Any, **kwargs: Any
    ) -> PyTree:
        def work() -> PyTree:
            return for_each_draw(function, draws, self._shape, *args, **kwargs)

        with precision.most_precisely(work, self._is_float64) as (values, _):
            return values

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        """What the sampler did at each draw, under ArviZ's names; see `jaxmc.SampleStats`."""
        if not self._recording.keeps_statistics:
            raise ValueError("This run kept no statistics. Add jaxmc.SampleStats() to record=.")
        self._require_one_run("sample_stats")
        if self._statistics is None:
            return {}
        with self._precision():
            return statistics.by_name(
                self._kernel, self._chains.states, self.events, self._statistics
            )

    def thinned(self, step: int) -> "Result":
        """This result with every `step`-th draw, for smaller predictions and likelihoods."""
        step = check_count("step", step)
        self._require_one_run("thinned()")
        if self._chains.memories:
            raise ValueError("A result with streaming recorders cannot be thinned.")
        kept = jax.tree.map(lambda x: x[:, ::step], (self._draws, self._statistics))
        return self.replace(_draws=kept[0], _statistics=kept[1], _count=-(-self._count // step))

    @cached_property
    def recorded(self) -> Any:
        """What the streaming recorders found, nested as they were in `record`."""
        if not self._chains.memories:
            raise ValueError(
                "This run had no streaming recorder. Its draws are in result.draws; to stream "
                "instead, pass record=jaxmc.Moments()."
            )
        self._require_one_run("recorded")
        return self._recording.finish(self._chains.memories, self._count)

    @property
    def state(self) -> PyTree:
        """Every chain's final state, from which `run` continues."""
        return outer_state(self._kernel, self._chains.states)

    @property
    def kernel(self) -> Any:
        """The kernel that made the draws: tuned, if there was a warmup."""
        return outer_kernel(self._kernel)

    @property
    def acceptance(self) -> Any:
        """Each chain's acceptance rate: an array, or for a combinator a dict of them by part.

        A kernel that never rejects, such as an exact Gibbs draw, has the rate 1.
        """
        xp: Any = jnp if is_traced(self) else np
        leaf = jax.tree.leaves(self._chains.states)[0]
        always = xp.ones(leaf.shape[: leaf.ndim - self._rank + 1])
        rates = {}
        for path, (accepted, proposed) in concerns.proposals(self._kernel, self.events).items():
            if proposed is None:
                rates[path] = always
            else:
                rates[path] = xp.where(proposed > 0, accepted / xp.maximum(proposed, 1), xp.nan)
        return rates[""] if set(rates) == {""} else rates

    def summary(self, *, exact: bool = False) -> Summary:
        """Estimates, their errors, and in plain words any reason to distrust them.

        It covers the kept draws and whatever `Moments` watched. In a large run ESS and R-hat are
        estimated from a sample of the chains, unless `exact` is true.
        """
        self._require_one_run("summary()")
        if exact not in self._summaries:
            acceptance = concerns.pooled_acceptance(self._kernel, self.events)
            remarks = [*self._notes, *self._of_summed_sites(), *rescue.in_words(self._restarted)]
            remarks += concerns.remarks(self._kernel, self.events, self.steps)
            if not self._count and self.stopped_by != "steps":
                return without_draws(self._chains.states.position, self._concerns(), remarks)
            with self._precision():
                self._summaries[exact] = summarise(
                    self._records(), acceptance, self._concerns(), remarks=remarks, exact=exact
                )
        return self._summaries[exact]

    @cached_property
    def _summaries(self) -> dict[bool, Summary]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        # What a user's recorder returned need not pickle, and can be computed again.
        return {name: value for name, value in vars(self).items() if name != "recorded"}

    def _records(self) -> Records:
        if not self._count:
            raise ValueError("There is nothing to summarise: the run kept no draws.")
        streamed = self._recording.streamed(self._chains.memories, self._count, self._halfway)
        draws = jax.tree.leaves(self._draws)
        if not streamed and not draws:
            raise ValueError(
                "A summary needs draws or jaxmc.Moments(), and this run recorded neither."
            )
        shown = self._summarised_draws()
        records = Records(
            self._chain_count,
            self._count,
            shown,
            streamed=streamed,
            unmoved=self._unmoved,
            untried=self._untried,
        )
        if not self._recording.keeps_position:
            return records
        in_memory = isinstance(draws[0], jax.Array | np.ndarray)
        presence = traits.presence(self._kernel, self._draws) if in_memory else None
        return records._replace(earlier=self._halfway, presence=presence)

    def _summarised_draws(self) -> PyTree:
        if not self._summed_in_summary:
            return self._draws
        return self._draws | {name: self._drawn_back[name] for name in self._summed_in_summary}

    @cached_property
    def _summed_in_summary(self) -> list[str]:
        """The small ones among the entries that are drawn back."""
        if self._model is None or self._key is None:
            return []
        with self._precision():
            shapes = jax.eval_shape(
                self._model.draw_summed, self._key, one_chain(one_chain(self._draws))
            )
        return [name for name, x in shapes.items() if x.size <= _MOST_SUMMED_SHOWN]

    def _of_summed_sites(self) -> list[str]:
        if not (self._model and (summed := list(self._model.summed_sites))):
            return []
        note = f"Summed out, and drawn back afterwards: {listed(summed)}."
        if large := [name for name in summed if name not in self._summed_in_summary]:
            note += f" For {listed(large)}, see result.draws."
        return [note]

    def _unmoved(self) -> dict[str, float]:
        position, updated = self._chains.states.position, traits.updated_entries(self._kernel)
        idle = {}
        if updated is not None and isinstance(position, Mapping):
            idle = named_leaves({name: position[name] for name in position if name not in updated})
        return constants.unmoved(position, list(idle))

    def _untried(self, constant: Collection[str]) -> list[str]:
        """Those of the `constant` scalars that are integers which no chain ever had at another
        value, and which the model is not shown to fix."""
        seen = [
            x for x in (self._chains.states.position, self._starts, self._halfway) if x is not None
        ]
        if self._starts is None:
            return []
        flags, names = constants.untried(seen, constant)
        fixed = np.zeros(len(names), bool)
        for density, _ in densities(self._kernel) if names else ():
            fixed |= fixed_by(density.logdensity, precision.widened(rows(seen[0], 0)), flags)
        return list(itertools.compress(names, ~fixed))

    def _asking(
        self, method: str, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Callable[..., PyTree]:
        """That method of the model, on the data given; or for a plain density the user's own."""
        self._require_one_run("A prediction or a log likelihood")
        if self._model is not None:
            with self._precision():
                data = self._model.with_data(*args, **kwargs) if args or kwargs else self._model
            return getattr(data, method)
        if len(args) != 1 or kwargs or not callable(args[0]):
            takes = "draw" if method == "pointwise" else "(key, draw)"
            raise TypeError(
                f"This result has no model. Pass a function {takes} -> values, or attach the "
                "target that it sampled with result.with_model(target)."
            )
        return args[0]

    def log_likelihood(self, /, *args: Any, **kwargs: Any) -> PyTree:
        """The log likelihood of each observation at each draw, as `arviz.loo` needs it.

        Args:
            *args: none for the data of the fit, or the model's arguments for other data. For a
                plain density, a function from one draw to the log likelihoods.
            **kwargs: the model's keyword arguments for other data.

        Returns:
            By observed variable, NumPy arrays with the leading axes `(chains, draws)`.
        """
        return self._for_each(self._asking("pointwise", args, kwargs), self.draws)

    def posterior_predictive(self, key: Key, /, *args: Any, **kwargs: Any) -> PyTree:
        """New observations, one set for each draw.

        On other data the deterministic variables are returned too, and outcomes may be left out.
        A latent variable that then has another shape is drawn from its prior.

        Args:
            key: a JAX key.
            *args: none for the data of the fit, or the model's arguments for other data. For a
                plain density, a function `(key, draw) -> observations`.
            **kwargs: the model's keyword arguments for other data.

        Returns:
            By variable, NumPy arrays with the leading axes `(chains, draws)`.
        """
        check_key(key)
        function = self._asking("draw_predictive", args, kwargs)
        return self._for_each(function, self.draws, key)

    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
        stats: Sequence[str] = (),
        log_likelihood: bool | Callable[[PyTree], PyTree] | None = None,
        posterior_predictive: Key | Mapping[str, ArrayLike] | None = None,
        prior: Key | None = None,
        observed_data: Mapping[str, ArrayLike] | None = None,
    ) -> Any:
        """The run for ArviZ: an `InferenceData` under 0.x, an `xarray.DataTree` under 1.x.

        It has the draws and the `sample_stats`, and of a model its data and the names of its axes.

        Args:
            dims: for some entries, the names of their own axes.
            coords: for some of those names, the labels along the axis.
            stats: recorded entries that belong in `sample_stats`, such as `("lp", "diverging")`.
                Each chain's acceptance rate and event counts are there in any case.
            log_likelihood: whether to add a model's; by default if it takes at most 256 MB. Or a
                function from one draw to the log likelihood of each observation.
            posterior_predictive: a key to draw that group with, or a dict of such draws.
            prior: a key to draw the groups `prior` and `prior_predictive` with, 1,000 times.
            observed_data: by name, for a plain density.
        """
        self._require_one_run("to_arviz()")
        require("arviz", "arviz")
        draws, model = jax.tree.map(np.asarray, self.draws), self._model
        presence = traits.presence(self._kernel, draws) if self._recording.keeps_position else None
        with self._precision():
            observed = (
                (model.observed_data if model else {}) if observed_data is None else observed_data
            )
        if not isinstance(observed, Mapping):
            raise TypeError(f"observed_data must be a dict, but it is {describe(observed)}.")
        groups: dict[str, PyTree] = {
            "sample_stats": self.sample_stats if self._recording.keeps_statistics else None,
            "observed_data": {name: np.asarray(x) for name, x in observed.items()},
            "constant_data": model and model.constant_data,
        }
        if callable(log_likelihood):
            groups["log_likelihood"] = self._for_each(log_likelihood, draws)
        elif log_likelihood:
            groups["log_likelihood"] = self.log_likelihood()
        elif log_likelihood is None and model and self._count:
            found = self._for_each(model.pointwise, draws, most_bytes=_MOST_UNASKED)
            if found is None:
                message = "The log likelihood is large, and left out. Pass log_likelihood=True."
                warnings.warn(message, stacklevel=2)
            groups["log_likelihood"] = found
        if isinstance(posterior_predictive, Mapping):
            groups["posterior_predictive"] = posterior_predictive
        elif posterior_predictive is not None:
            groups["posterior_predictive"] = self.posterior_predictive(posterior_predictive)
        if prior is not None:
            check_key(prior)
            if model is None:
                raise TypeError("prior= needs a model. Attach it with result.with_model(target).")
            with self._precision():
                drawn = prior_draws(model.draw_prior_predictive, prior, (1, _PRIOR_DRAWS))
            groups["prior"], groups["prior_predictive"] = drawn
        totals = arviz.totals(self._kernel, self.events, self.acceptance)
        posterior = arviz.posterior(draws, presence)
        with self._precision():
            return arviz.to_arviz(posterior, groups, totals, model, dims or {}, coords or {}, stats)

    def ladder(self) -> Any:
        """For `tempering`: the betas, swap rates, communication barrier and round trips."""
        return self._report("ladder", "jaxmc.tempering")

    def log_evidence(self) -> Estimate:
        """For `tempering` with a normalised reference: log ∫ exp(logdensity), with its error."""
        return self._report("log_evidence", "jaxmc.tempering with reference=")

    def models(self) -> Any:
        """For `reversible_jump`: posterior model probabilities and Bayes factors, with errors."""
        return self._report("models", "jaxmc.reversible_jump")

    def _report(self, method: str, source: str) -> Any:
        """Ask the first kernel that has this method for its report on its own events."""
        self._require_one_run(f"{method}()")
        for _, part, events in traits.walk(self._kernel, tally.widened(self.events)):
            if hasattr(traits.unwrapped(part), method):
                return getattr(traits.unwrapped(part), method)(events)
        raise ValueError(f"{method}() needs a run of {source}, and this kernel has none.")

    def _concerns(self) -> list[str]:
        """What is known to be wrong without looking at the draws."""
        return [
            *concerns.non_finite(self._failed_in_warmup or {}, self._chains.failed),
            *concerns.from_events(
                self._kernel, self.events, self.steps, self._starts, self._chains.states.position
            ),
            *self._warnings,
        ]

    def _require_one_run(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(f"{method} runs on the host. Return the result, then ask for it.")
        if jax.tree.leaves(self._chains.states)[0].ndim != self._rank:
            raise ValueError(
                f"This result holds several runs, from jax.vmap, and {method} needs one. "
                "Pick it with jax.tree.map(lambda x: x[i], result)."
            )

    @property
    def _shape(self) -> tuple[int, int]:
        return self._chain_count, self._count

    @property
    def _chain_count(self) -> int:
        return jax.tree.leaves(self._chains.states)[0].shape[-self._rank]

    def __repr__(self) -> str:
        early = "" if self.stopped_by == "steps" else f", stopped_by={self.stopped_by!r}"
        return f"Result(chains={self._chain_count}, steps={self.steps}, draws={self._count}{early})"

    def _is_quick_to_summarise(self) -> bool:
        if not self._count:
            return True
        if size_of((self._draws, self._chains.memories)) > _MOST_BYTES_SHOWN:
            return False
        streamed = [entry.batches.means for entry in (self._records().streamed or {}).values()]
        entries = [*jax.tree.leaves(self._draws), *streamed]
        return sum(math.prod(x.shape[2:]) for x in entries) <= _MOST_SCALARS_SHOWN

    def _repr_html_(self) -> str:
        draws = named_leaves(self._draws)
        try:
            self._require_one_run("summary()")
            if self._summaries or self._is_quick_to_summarise():
                return self.summary(exact=True in self._summaries)._repr_html_()
            reason = "This result is large. For its estimates and checks, call its summary()."
            return html.unexamined(repr(self), draws, reason, self._concerns())
        except (TypeError, ValueError) as refusal:  # each says why there is no summary
            return html.unexamined(repr(self), draws, str(refusal))
