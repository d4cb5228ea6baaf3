"""The kernels that `fit` chooses between, and the one that it starts with."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxmc.automatic.auto_kernel import Maker, assemble, plan
from jaxmc.automatic.model import Model, floats_in, may_hold_a_solver
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import On
from jaxmc.core.types import LogDensity, Position
from jaxmc.kernels.coupling import CouplingTransport
from jaxmc.kernels.differentiable import is_differentiable
from jaxmc.kernels.ensemble import differential_evolution
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.kernels.gradient.microcanonical import MANY_DIMENSIONS, microcanonical
from jaxmc.kernels.slice.sampler import slice_sampler
from jaxmc.kernels.transport import Map, transported

# The metric needs about this many moves, from all chains together, and each chain a way in.
_MOVES, SHORT_WARMUP = 800, 100
_MOVES_A_DIMENSION = 32  # for a dense one
LONG_WARMUP = 4 * SHORT_WARMUP

# The microcanonical sampler takes fewer gradients in many dimensions, and many chains reach the
# typical set sooner by its unadjusted start.
SMALL, LARGE, _MANY_CHAINS = 32, 128, 256

# Under a metric that is not learned yet, the best trajectory can be hundreds of steps long.
LONG_TRAJECTORY, _MOST_LEAPFROGS = 64, 1024


def _with_limits(
    method: Callable[..., Kernel],
    *args: Any,
    limits: dict[str, float],
    on: On = None,
    **options: Any,
) -> Kernel:
    return method(*args, on=on, **options).replace(**limits)


def _transported(inner: Maker, transport: Map, logdensity: LogDensity) -> Kernel:
    return transported(logdensity, inner, transport)


class Choice(NamedTuple):
    """The kernel for the floats, and the length of its next warmup.

    `caution` cuts the share of its trajectories that warmup lets fail to a quarter, an eighth, …

    While `strict`, a few divergences end the attempt. If it `is_brief`, its trajectories are kept
    short, and it ends if they would be long.

    The chains go on from where the last attempt left them, or else from the `positions`. Those
    that the mask `restarts` picks start anew. If that is for being in minor modes, `log_mass` is
    that of the best one. If it `is_aligned`, symmetries of the density gave the positions.
    """

    method: Callable[..., Kernel]
    warmup: int
    metric: str = "low_rank"
    caution: int = 0
    fewest_leapfrogs: float = 1.0
    strict: bool = True
    is_brief: bool = False
    transport: Map | None = None
    positions: Position = None
    restarts: np.ndarray | None = None
    log_mass: float | None = None
    is_aligned: bool = False

    def going_on(self) -> "Choice":
        """The same kernel, from where its chains are."""
        return self._replace(positions=None, restarts=None, log_mass=None, is_aligned=False)

    @property
    def takes_gradients(self) -> bool:
        return self.method not in (slice_sampler, differential_evolution)

    @property
    def max_leapfrogs(self) -> int:
        return 2 * LONG_TRAJECTORY if self.is_brief else _MOST_LEAPFROGS

    def has_metric_of(self, other: "Choice") -> bool:
        return self.takes_gradients == other.takes_gradients and self.transport is other.transport

    def more_careful(self) -> "Choice":
        return self._replace(caution=self.caution + 1)

    def maker(self, tuned: bool, size: int) -> Maker:
        """As a pytree, which equals that of an earlier fit, so that its programs are reused."""
        if self.method is slice_sampler:
            return slice_sampler
        if self.method is differential_evolution:
            return Partial(differential_evolution, independence=True)
        usual = inspect.signature(self.method).parameters["target_acceptance"].default
        # A map's log scales have a long tail that sets their metric, and a steep side too. The
        # error of a two-stage integrator rises so fast with its step that caution costs it little.
        is_paired = self.method is microcanonical and size > MANY_DIMENSIONS
        halvings = max(is_paired or self.transport is not None, self.caution > 0) + self.caution
        maker = Partial(
            _with_limits,
            Partial(self.method),
            metric=self.metric,
            max_leapfrogs=self.max_leapfrogs,
            # Floats are a program's arguments, so attempts that differ in these alone share one.
            limits={
                "early_leapfrogs": float(self.max_leapfrogs if tuned else LONG_TRAJECTORY / 2),
                "fewest_leapfrogs": self.fewest_leapfrogs,
            },
            target_acceptance=1 - (1 - usual) / 2**halvings,
        )
        return maker if self.transport is None else Partial(_transported, maker, self.transport)

    def kernel(self, model: Model, tuned: bool = False) -> tuple[Kernel, str]:
        """The kernel for the whole position, and what it is in words.

        If it will be `tuned`, it takes over the settings of the last attempt.
        """
        chosen = self.maker(tuned, floats_in(model))
        otherwise = slice_sampler if self.takes_gradients else chosen
        blocks = plan(
            model.logdensity, model.example, model.constraints, chosen, otherwise
        ).values()
        kernel = assemble(tuple(maker for maker, _ in blocks), model.logdensity)
        return kernel, "; ".join(dict.fromkeys(words for _, words in blocks))


def dense_warmup(size: int, chains: int) -> int:
    """The steps that teach a dense metric."""
    return _MOVES_A_DIMENSION * size // chains


def _with_gradients(size: int, chains: int, is_white: bool = False) -> Choice:
    """A dense metric, until there are too many dimensions for a short warmup to teach it. If the
    target `is_white`, there is little to learn but the correlations of its scales."""
    warmup = max(SHORT_WARMUP, _MOVES // chains)
    if size <= SMALL:
        method = microcanonical if chains >= _MANY_CHAINS else hmc
        return Choice(method, warmup, "dense", is_brief=True)
    if is_white or size > LARGE:
        warmup = warmup if is_white else max(warmup, 2 * SHORT_WARMUP)
        return Choice(microcanonical, warmup, "low_rank", is_brief=True)
    warmup = max(warmup * 5 // 4, dense_warmup(size, chains))
    return Choice(microcanonical, warmup, "dense", is_brief=True)


def first_choice(model: Model, chains: int) -> Choice:
    size = floats_in(model)
    if is_differentiable(model.logdensity, model.example):
        choice = _with_gradients(size, chains)
        # From a cold start `hmc` flings chains to points where a solver can take a million steps.
        return choice._replace(method=microcanonical) if may_hold_a_solver(model) else choice
    if size > LARGE:  # an archive then takes more evaluations to fill than slices need
        return Choice(slice_sampler, max(SHORT_WARMUP, _MOVES // chains))
    # A covariance needs some 10·size draws, each of which takes 3·size steps.
    evaluations = 1500 + 250 * size + 30 * size**2
    return Choice(differential_evolution, max(3 * SHORT_WARMUP, evaluations // chains))


def transport_choice(transport: Map, chains: int, positions: Position) -> Choice:
    is_white = not isinstance(transport, CouplingTransport)
    choice = _with_gradients(len(transport.centre), chains, is_white)
    return choice._replace(transport=transport, positions=positions)
