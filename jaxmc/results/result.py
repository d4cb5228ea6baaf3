"""What `run`, `sample`, `fit`, `evidence` and `load` return."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmc.backend.pytree import (
    PyTree,
    named_leaves,
    size_of,
)
from jaxmc.core.checks import check_count, describe
from jaxmc.core.estimate import Estimate
from jaxmc.core.plain import outer_kernel, outer_state
from jaxmc.core.types import Key
from jaxmc.random.bits import check_key
from jaxmc.results import export, html, saving
from jaxmc.results.info import Info
from jaxmc.results.model import Model
from jaxmc.results.run import Run
from jaxmc.results.summary import Summary, summarise
from jaxmc.results.summary.table import listed
from jaxmc.results.summary.verdict import without_draws

# Showing a result computes its summary only up to this size, which takes a few seconds.
_MOST_SCALARS_SHOWN, _MOST_BYTES_SHOWN = 2000, 2**26


class Result(Run):
    """The outcome of a run. It is a pytree, so `jax.jit` and `jax.vmap` can return it.

    Attributes:
        events: each chain's counts over the run, such as `accepted`, `invalid` and `diverged`;
            those of a combinator's parts are under `events["parts"][name]`.
        shape: the number of chains, and of the draws that each kept.
        tuning: from `sample`, the `values` and `signals` of each warmup step.
        steps: how many steps each chain took.
        stopped_by: what ended the run: `"steps"` if it took all that were asked for, `"ess"` or
            `"mcse"` if it met that target, `"seconds"`, or `"interrupt"` for Ctrl-C. It is
            `"unknown"` for a loaded checkpoint that does not say.
        evaluations: from `evidence`, how many times it evaluated the log density.
    """

    def with_model(self, model: Model, key: Key | None = None) -> "Result":
        """This result with the model that it sampled, as `jaxmc.fit` returns its own.

        Args:
            model: from `jaxmc.interop`. The draws must hold its latent sites, as they do with
                `record=model.record`.
            key: a JAX key, to draw back any sites that the model summed out, or for Stan's
                generated quantities.
        """
        if not hasattr(model, "draw_predictive"):
            raise TypeError(f"model must come from jaxmc.interop, but it is {describe(model)}.")
        lacks_sites = self._info.kept is None and any(
            name not in self._draws for name in (*model.summed_sites, *model.generated_sites)
        )
        if lacks_sites:
            check_key(key)
        known = self._known and {name: x for name, x in self._known.items() if name != "labels"}
        return self.replace(_model=model, _key=key if lacks_sites else None, _known=known)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to one file, which `jaxmc.load` opens with no model.

        The file is a NumPy `.npz` archive of arrays and JSON. It has the draws and all that the
        summary and `to_arviz()` need, but no kernel or model, since those are code.

        Args:
            path: the file. An earlier saved result there is replaced, and any other file refused.
        """
        self._require_one_run("save()")
        saving.save(self._info, path)

    @cached_property
    def _info(self) -> Info:
        return Info(self)

    @property
    def draws(self) -> PyTree:
        """What `record` returned at each kept step, with leading axes `(chains, draws)`."""
        if not self._recording.keeps_draws:
            raise ValueError(
                "This run kept no draws: record= held only streaming recorders, whose results are "
                "in result.recorded. To keep draws too, add a function of the state, as in "
                "record=(lambda state: state.position, jaxmc.Moments())."
            )
        return self._info.with_deferred(self._info.visible(self._info.draws))

    @property
    def sample_stats(self) -> dict[str, np.ndarray]:
        """What the sampler did at each draw, under ArviZ's names; see `jaxmc.SampleStats`."""
        if not self._recording.keeps_statistics:
            raise ValueError("This run kept no statistics. Add jaxmc.SampleStats() to record=.")
        self._require_one_run("sample_stats")
        return dict(self._info.sample_stats)

    def thinned(self, step: int) -> "Result":
        """This result with every `step`-th draw, for smaller predictions and likelihoods."""
        step = check_count("step", step)
        self._require_one_run("thinned()")
        known = self._known and dict(self._known)
        if self._chains.memories or (known and known.get("streamed")):
            raise ValueError("A result with streaming recorders cannot be thinned.")

        def thin(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: x[:, ::step] if np.ndim(x) else x, tree)

        if known:
            known |= {x: thin(known[x]) for x in ("sample_stats", "presence") if x in known}
        draws, kept, count = thin(self._draws), thin(self._statistics), -(-self._count // step)
        return self.replace(_draws=draws, _statistics=kept, _count=count, _known=known)

    @property
    def recorded(self) -> Any:
        """What the streaming recorders found, nested as they were in `record`."""
        self._require_one_run("recorded")
        return self._info.recorded

    @property
    def state(self) -> PyTree:
        """Every chain's final state, from which `run` continues."""
        return outer_state(self._kernel, self._chains.states)

    @property
    def kernel(self) -> Any:
        """The kernel that made the draws: tuned, if there was a warmup."""
        if self._known is not None:
            raise ValueError(
                "A result of particles, or from a file, has no kernel to continue with. To run "
                "chains from it, pass init=jaxmc.per_chain(result.state.position)."
            )
        return outer_kernel(self._kernel)

    @property
    def acceptance(self) -> Any:
        """Each chain's acceptance rate: an array, or for a combinator a dict of them by part.

        A kernel that never rejects, such as an exact Gibbs draw, has the rate 1.
        """
        return self._info.acceptance

    def summary(self, *, exact: bool = False) -> Summary:
        """Estimates, their errors, and in plain words any reason to distrust them.

        It covers the kept draws and whatever `Moments` watched. In a large run ESS and R-hat are
        estimated from a sample of the chains, unless `exact` is true.
        """
        self._require_one_run("summary()")
        if exact not in self._summaries:
            concerns, remarks = self._concerns(), [*self._notes, *self._info.remarks]
            if not self._count and self.stopped_by != "steps":
                return without_draws(self._chains.states.position, concerns, remarks)
            with self._precision():
                records = self._info.records()
                self._summaries[exact] = summarise(
                    records, self._info.pooled_acceptance, concerns, remarks=remarks, exact=exact
                )
        return self._summaries[exact]

    @cached_property
    def _summaries(self) -> dict[bool, Summary]:
        return {}

    def __getstate__(self) -> dict[str, object]:
        # What a user's recorder returned need not pickle, and can be computed again.
        return {name: value for name, value in vars(self).items() if name != "_info"}

    def _for_model(self) -> PyTree:
        """The draws, with any hidden entries and no deferred ones."""
        return self._info.draws if self._recording.keeps_draws else self.draws

    def _asking(
        self, method: str, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Callable[..., PyTree]:
        """That method of the model, on the data given; or for a plain density the user's own."""
        self._require_one_run("A prediction or a log likelihood")
        if self._model is not None:
            if missing := self._info.dropped:
                raise ValueError(
                    f"That needs every parameter, and keep= left out {listed(missing)}."
                )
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
        return self._for_each(self._asking("pointwise", args, kwargs), self._for_model())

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
        return self._for_each(function, self._for_model(), key)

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

        It has the draws and the `sample_stats`, and of a model its data, its `log_prior` and the
        names of its axes.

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
        if log_likelihood and not callable(log_likelihood):
            log_likelihood = self._asking("pointwise", (), {})
        if not isinstance(posterior_predictive, Mapping | None):
            posterior_predictive = self.posterior_predictive(posterior_predictive)
        asked = log_likelihood, posterior_predictive, prior, observed_data
        return export.to_arviz(
            self._info, self._for_model(), dims or {}, coords or {}, stats, *asked
        )

    @property
    def modes(self) -> tuple["Result", ...]:
        """A result for each separate mode that `jaxmc.fit` found, the heaviest first; or else this
        one alone. Each has its own draws, verdict and `share`."""
        return cast(tuple[Result, ...], self._modes) or (self,)

    @property
    def share(self) -> Estimate:
        """For one of `modes`, its share of their mass; NaN if they could not be weighed."""
        return Estimate(*self._share)

    def ladder(self) -> Any:
        """For `tempering`: the betas, swap rates, communication barrier and round trips."""
        return self._report("ladder", "jaxmc.tempering")

    def log_evidence(self) -> Estimate:
        """log ∫ exp(logdensity) and its error, from `evidence`, `smc`, or `tempering` with a
        normalised reference."""
        return self._report("log_evidence", "jaxmc.tempering with reference=")

    def models(self) -> Any:
        """For `reversible_jump`: posterior model probabilities and Bayes factors, with errors."""
        return self._report("models", "jaxmc.reversible_jump")

    def _report(self, method: str, source: str) -> Any:
        self._require_one_run(f"{method}()")
        return self._info.report(method, source)

    def _concerns(self) -> list[str]:
        return [*self._info.faults, *self._warnings]

    def __repr__(self) -> str:
        early = "" if self.stopped_by == "steps" else f", stopped_by={self.stopped_by!r}"
        return f"Result(chains={self.shape[0]}, steps={self.steps}, draws={self._count}{early})"

    def _is_quick_to_summarise(self) -> bool:
        if not self._count:
            return True
        if size_of((self._draws, self._chains.memories)) > _MOST_BYTES_SHOWN:
            return False
        streamed = [entry.batches.means for entry in self._info.streamed.values()]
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
