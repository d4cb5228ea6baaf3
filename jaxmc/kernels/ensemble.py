"""Moves along the lines between positions in an archive, which warmup fills and freezes.

Differential evolution is that of ter Braak and Vrugt (2008), and the stretch move that of Goodman
and Weare (2010). With the archive frozen, each chain is an ordinary Metropolis-Hastings chain.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import random
from jaxmc.backend.pytree import PyTree, is_traced, select, static
from jaxmc.core.accept import MetropolisKernel, MetropolisState
from jaxmc.core.checks import check_scalar, check_values
from jaxmc.core.gaussian import Gaussian
from jaxmc.core.kernel import Events, Kernel, Tree
from jaxmc.core.position import (
    On,
    as_continuous,
    as_position,
    dimension,
    from_vector,
    take,
    to_vector,
)
from jaxmc.core.tally import Visit
from jaxmc.core.tunables import Archive, Average, Mean, Normal, Scale, Switch, archive_of
from jaxmc.core.types import Key, LogDensity, Numbers, Position

# The kinds of proposal.
_LOCAL, _HOP, _COORDINATE, _INDEPENDENT = map(np.int32, range(4))

# Archived positions span only the directions that the chains have moved in. So for this share of
# the warmup, half of the steps move one coordinate, by a width that is tuned for each.
_EXPLORING = 0.25

# Partners in two different modes make a proposal that fails at any scale. Without a floor, a few
# modes would keep the acceptance below its target and drive the scale to 0.
_SMALLEST_SCALE, _LARGEST_SCALE = 0.2, 2.0

Proposal = tuple[Array, Array]  # a vector, and its Hastings term


class EnsembleState(MetropolisState):
    """`vector` holds the numbers that move. `kind` and `coordinate` describe the last proposal."""

    vector: Array
    kind: Array
    coordinate: Array


class Ensemble(MetropolisKernel):
    """A subclass gives the local move. `archive` has one row for each position, or is None."""

    hop_probability: Numbers
    archive: Numbers = None
    scale: Numbers = 1.0
    widths: Numbers = 1.0
    exploring: Numbers = 0.0

    def local(self, x: Array, first: Array, second: Array, uniform: Array) -> Proposal:
        """A proposal from `x`, given two positions from the archive."""
        raise NotImplementedError

    def prepare(self, position: Position) -> Position:
        position = as_continuous(position, self.on)
        size = dimension(take(position, self.on))
        if self.archive is not None and self.archive.shape[1] != size:
            raise ValueError(
                f"The archive holds positions of {self.archive.shape[1]} numbers, but the kernel "
                f"is asked to move {size}."
            )
        return position

    def start(self, position: Position) -> EnsembleState:
        return EnsembleState(
            **vars(super().start(position)),
            vector=to_vector(take(position, self.on)),
            kind=jnp.asarray(_LOCAL),
            coordinate=jnp.zeros((), np.int32),
        )

    def propose(self, key: Key, x: Array, coordinate: Array) -> tuple[Array, Proposal]:
        """A kind of proposal, chosen without regard to `x`, and one of that kind."""
        noise_key, partner_key, choice_key = random.split(key, 3)
        noise = jnp.asarray(self.widths, x.dtype) * random.normal(noise_key, (), x.dtype)
        zero = jnp.zeros((), x.dtype)
        along_axis = x + jnp.where(np.arange(len(x)) == coordinate, noise, 0), zero
        if self.archive is None:
            return jnp.asarray(_COORDINATE), along_axis
        archive = jnp.asarray(self.archive, x.dtype)
        rows = len(archive)
        one, offset = random.randint(partner_key, (2,), 0, np.array([rows, rows - 1]), np.int32)
        first, second = archive[one], archive[(one + 1 + offset) % rows]
        for_hop, for_axis, for_length = random.uniform(choice_key, (3,), x.dtype)
        hops = for_hop < self.hop_probability
        explores = (2 * for_axis < self.exploring) | jnp.all(first == second)
        from_archive = select(
            hops, (x + (first - second), zero), self.local(x, first, second, for_length)
        )
        kind = jnp.where(explores, _COORDINATE, jnp.where(hops, _HOP, _LOCAL))
        return kind, select(explores, along_axis, from_archive)

    def step(self, key: Key, state: EnsembleState) -> EnsembleState:
        part = take(state.position, self.on)
        x = to_vector(part)
        coordinate = random.randint(key, (), 0, len(x), np.int32)
        kind, (y, correction) = self.propose(random.fold_in(key, 0), x, coordinate)
        moved = self.decide(key, state, from_vector(y, part), correction)
        vector = to_vector(take(moved.position, self.on))
        return moved.replace(vector=vector, kind=kind, coordinate=coordinate)

    def tunables(self, position: Position) -> Tree:
        x = to_vector(take(position, self.on))
        archive = archive_of(x) if self.archive is None else jnp.asarray(self.archive, x.dtype)
        return {
            "archive": Archive(value=archive),
            "scale": Scale(
                value=jnp.asarray(self.scale, x.dtype),
                target=jnp.asarray(0.234 + 0.206 / len(x)),  # as for a random walk
                floor=_SMALLEST_SCALE,
                ceiling=_LARGEST_SCALE,
            ),
            "widths": Scale(
                value=jnp.asarray(self.widths, x.dtype) * jnp.ones_like(x), target=jnp.asarray(0.44)
            ),
            "exploring": Switch(value=jnp.zeros((), x.dtype), until=_EXPLORING),
        }

    def signals(self, state: EnsembleState) -> Tree:
        axis = (state.kind == _COORDINATE) & (np.arange(len(state.vector)) == state.coordinate)
        return {
            "archive": Visit(state.vector),
            "scale": _acceptance(state, state.kind == _LOCAL),
            "widths": _acceptance(state, axis),
            "exploring": Mean(0.0),
        }

    def events(self, state: EnsembleState) -> Events:
        return {
            **super().events(state),
            "hops": (state.kind == _HOP) & state.accepted,
            "without_partners": state.kind == _COORDINATE,
        }

    def concerns(self, totals: Events) -> list[str]:
        cure = "Warmup fills it, so take more steps; or pass well-spread positions as archive=."
        if 2 * totals["without_partners"].sum(dtype=float) > totals["proposed"].sum(dtype=float):
            return [f"The archive is empty, so the chains moved one coordinate at a time. {cure}"]
        if self.archive is not None and not _spans(np.asarray(self.archive, float)):
            return [f"The archive's positions lie in a plane, which no chain can leave. {cure}"]
        return []


def _acceptance(state: EnsembleState, counted: Array) -> Mean:
    return Mean(jnp.where(counted, state.acceptance, 0), counted)


def _spans(points: np.ndarray) -> bool:
    differences = points - points[0]
    extent = np.abs(differences).max(axis=0)
    return bool(extent.all()) and np.linalg.matrix_rank(differences / extent) == len(extent)


class Stretch(Ensemble):
    def local(self, x: Array, first: Array, second: Array, uniform: Array) -> Proposal:
        # At scale 1, a step in many dimensions is as long as one of differential evolution.
        root = jnp.exp(jnp.asarray(self.scale, x.dtype) * 1.45 / len(x) ** 0.5)  # √a
        factor = (1 / root + uniform * (root - 1 / root)) ** 2
        return x + (factor - 1) * (x - first), (len(x) - 1) * jnp.log(factor)


class DifferentialEvolution(Ensemble):
    """With `independence`, warmup fits `normal` and records how often its proposals succeed."""

    independence: bool = static(default=False)
    normal: Gaussian | None = None
    independent_acceptance: Numbers = 0.0

    def local(self, x: Array, first: Array, second: Array, uniform: Array) -> Proposal:
        # A fixed multiple of finitely many differences would confine the chain to a lattice.
        gamma = (
            jnp.asarray(self.scale, x.dtype) * 2.38 / (2 * len(x)) ** 0.5 * (0.8 + 0.4 * uniform)
        )
        return x + gamma * (first - second), jnp.zeros((), x.dtype)

    def propose(self, key: Key, x: Array, coordinate: Array) -> tuple[Array, Proposal]:
        if self.normal is None:
            return super().propose(key, x, coordinate)
        usual_key, choice_key, t_key = random.split(key, 3)
        # An accepted independent draw is worth some 2·dimension local steps.
        odds = 2 * len(x) * self.independent_acceptance
        share = jnp.clip(odds / (1 + odds), 0.05, 0.9) * (1 - self.exploring / 2)
        return select(
            random.uniform(choice_key) < share,
            (jnp.asarray(_INDEPENDENT), _student_t(t_key, x, self.normal)),
            super().propose(usual_key, x, coordinate),
        )

    def tunables(self, position: Position) -> Tree:
        tunables, x = super().tunables(position), to_vector(take(position, self.on))
        if self.independence:
            rate = jnp.asarray(self.independent_acceptance, x.dtype)
            tunables["normal"] = Normal(value=self.normal or Gaussian.standard(x))
            tunables["independent_acceptance"] = Average(value=rate)
        return tunables

    def signals(self, state: EnsembleState) -> Tree:
        signals = super().signals(state)
        if self.independence:
            signals["normal"] = Visit(state.vector)
            signals["independent_acceptance"] = _acceptance(state, state.kind == _INDEPENDENT)
        return signals


def _student_t(key: Key, x: Array, normal: Gaussian) -> Proposal:
    """A draw from a t around `normal`, whose tails cost about as much in any dimension."""
    normal = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), normal)
    normal_key, radius_key = random.split(key)
    freedom = 4 + 2 * (len(x) // 2)  # even, so that its χ² is a sum of exponentials
    precision = random.exponential(radius_key, (freedom // 2,), x.dtype).mean()
    z = random.normal(normal_key, x.shape, x.dtype) * jax.lax.rsqrt(precision)

    def logpdf(white: Array) -> Array:
        return -0.5 * (freedom + len(x)) * jnp.log1p(jnp.sum(white**2) / freedom)

    return normal.coloured(z), logpdf(normal.whitened(x)) - logpdf(z)


def _as_rows(archive: Position | None) -> Numbers:
    if archive is None:
        return None
    leaves = jax.tree.leaves(as_position(archive))
    if len({leaf.shape[:1] for leaf in leaves}) > 1 or leaves[0].shape[:1] < (2,):
        raise ValueError(
            "archive needs arrays with one leading axis, for at least two positions, but their "
            f"shapes are {[leaf.shape for leaf in leaves]}."
        )
    xp = jnp if is_traced(leaves) else np
    rows = xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    return check_values("archive", rows, "finite", np.isfinite)


def _fields(
    logdensity: LogDensity, archive: Position | None, hop_probability: float, on: On
) -> dict[str, PyTree]:
    chance = check_values(
        "hop_probability", hop_probability, "at least 0 and below 1", lambda p: (p >= 0) & (p < 1)
    )
    return {
        "logdensity": logdensity,
        "archive": _as_rows(archive),
        "hop_probability": check_scalar("hop_probability", chance),
        "on": on,
    }


def differential_evolution(
    logdensity: LogDensity,
    *,
    archive: Position | None = None,
    hop_probability: float = 0.1,
    independence: bool = False,
    on: On = None,
) -> Kernel:
    """Propose y = x + γ·(a − b), where a and b are drawn from an archive of past positions.

    The differences have the target's shape, so there is no scale to give, and a linear change of
    coordinates changes nothing. Warmup fills the archive from all chains, tunes γ from 2.38/√(2d),
    and freezes both. Any starts will do, even equal ones. With no archive yet, a step moves one
    coordinate, and the run warns.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        archive: positions to use until a warmup replaces them: values of the entries that move,
            with a leading axis.
        hop_probability: how often γ is 1, which carries a chain from the mode of b to that of a.
        independence: whether some proposals come from a Student t that warmup fits to the chains;
            up to 90% of them, if they are often accepted. On a target that is near to normal, that
            takes several times fewer evaluations.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel whose state has `logdensity`, `accepted`, `acceptance` and `invalid`. Its events
        count the accepted `hops`.

    Reference:
        ter Braak and Vrugt (2008).

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> def ridge(x):
    ...     return -0.5 * ((x[0] / 100) ** 2 + (x[1] - x[0]) ** 2)
    >>> kernel = jaxmc.differential_evolution(ridge)
    >>> result = jaxmc.sample(jax.random.key(0), kernel, jnp.zeros(2), chains=64)
    >>> round(float(result.draws.std()), -1)
    100.0
    """
    fields = _fields(logdensity, archive, hop_probability, on)
    return DifferentialEvolution(**fields, independence=bool(independence))


def stretch(
    logdensity: LogDensity,
    *,
    archive: Position | None = None,
    hop_probability: float = 0.1,
    on: On = None,
) -> Kernel:
    """Propose y = b + s·(x − b), where b is drawn from an archive of past positions.

    The factor s has density ∝ 1/√s on (1/a, a), and y is accepted with probability
    min(1, s^(d−1)·π(y)/π(x)). Warmup tunes a, and fills the archive as for
    `differential_evolution`, which is usually the faster of the two.

    Args:
        logdensity: `position -> scalar`, up to a constant, `-inf` outside the support.
        archive: as for `differential_evolution`.
        hop_probability: how often the step is instead the difference of two archived positions,
            which carries a chain between their modes.
        on: the entries of a dict position to move; by default all.

    Returns:
        A kernel with the state and events of `differential_evolution`.

    Reference:
        Goodman and Weare (2010).

    >>> import jax, jaxmc
    >>> kernel = jaxmc.stretch(lambda x: -0.5 * (x - 3) ** 2)
    >>> round(jaxmc.sample(jax.random.key(0), kernel, 0.0, chains=64).summary()["x"].mean, 1)
    3.0
    """
    return Stretch(**_fields(logdensity, archive, hop_probability, on))
