"""`check_calibration`: simulate data sets, sample their posteriors until they mix, and judge."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmc import random
from jaxmc.automatic.auto_kernel import Maker, assemble, plan
from jaxmc.backend.batching import map_chains
from jaxmc.backend.calls import one_call, returned_orders
from jaxmc.backend.compiling import shapes_from
from jaxmc.backend.function import with_orders
from jaxmc.backend.memory import check_room, once_in_batches
from jaxmc.backend.pytree import PyTree, one_chain, size_of
from jaxmc.core.checks import check_count, check_fraction, describe
from jaxmc.core.function import Function, as_function, hold
from jaxmc.core.position import as_position, coordinate_names, show_chain
from jaxmc.core.types import Key, Position
from jaxmc.kernels.composite import as_builder
from jaxmc.kernels.gradient.hmc import hmc
from jaxmc.kernels.space import Constraints
from jaxmc.random.bits import check_key
from jaxmc.results.summary.convergence import is_rounding
from jaxmc.testing.calibration.posteriors import Paths, Posterior, Posteriors, Sampler, Simulation
from jaxmc.testing.calibration.ranks import Ranks, ranks_of
from jaxmc.testing.calibration.report import CalibrationReport, judge
from jaxmc.testing.features import as_matrix, regression_for

# Simulations besides those tested: the chains start from them, and they set up the quantities.
_SPARE = 1024

# Data sets whose chains mix slowly are sampled again, with this many times the steps.
_EFFORTS = (1, 3, 9)

Joint = Callable[[Position, PyTree], PyTree]


@runtime_checkable
class Model(Protocol):
    """What is needed of a target from `jaxmc.interop`."""

    constraints: Constraints

    def simulate(self, key: Key) -> tuple[Position, PyTree]: ...

    def logdensity_given(self, position: Position, observations: PyTree) -> Array: ...

    def prior(self, position: Position) -> Array: ...


def _simulated(shared: tuple[Key, Function], numbers: Array) -> Simulation:
    def one(number: Array) -> Simulation:
        pair = shared[1](random.fold_in(shared[0], number))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"simulate must return (parameters, data), not {describe(pair)}.")
        if not jax.tree.leaves(pair[1]):
            raise ValueError("The model simulates no data. Give it some observed values.")
        return Simulation(*map(as_position, pair))

    return map_chains(one, numbers)


def _simulations(key: Key, simulate: Function, count: int) -> Simulation:
    numbers = np.arange(count, dtype=np.uint32)
    size = size_of(shapes_from(_simulated, (key, simulate), numbers))
    check_room(
        4 * size, f"{count:,} simulated data sets", "Lower datasets=, or simulate less data."
    )
    simulations = jax.device_get(once_in_batches(_simulated, (key, simulate), numbers))
    for row in np.flatnonzero(~np.isfinite(as_matrix(simulations)).all(axis=1))[:1]:
        raise ValueError(
            f"The model gave a draw that is not finite: {show_chain(simulations, int(row))}. A "
            "diffuse prior can overflow; test the same code with a tighter one."
        )
    return simulations


def _log_likelihood(joint: Function, prior: Function, position: Position, data: PyTree) -> PyTree:
    return {"log likelihood": joint(position, data) - prior(position)}


def _named(name: str, function: Function, parameters: Position, data: PyTree) -> PyTree:
    value = function(parameters, data)
    return value if isinstance(value, Mapping) else {name: value}


def _default_inner(posterior: Posterior, example: Position, constraints: Constraints) -> Maker:
    blocks = plan(posterior, example, constraints, hmc)
    return Partial(assemble, tuple(maker for maker, _ in blocks.values()))


def _varying(draws: Position) -> np.ndarray:
    """Which coordinates are not fixed, as a correlation matrix's diagonal is, up to rounding."""
    leaves = [x.reshape(len(x), -1) for x in jax.tree.leaves(draws)]
    spreads = [(x.std(axis=0, dtype=float), x.mean(axis=0, dtype=float), x.dtype) for x in leaves]
    return ~np.concatenate([is_rounding(*each) for each in spreads])


def _ranked(
    key: Key, posteriors: Posteriors, spare: Simulation, tested: Simulation, error_rate: float
) -> CalibrationReport:
    count = len(jax.tree.leaves(tested)[0])
    varying = _varying(spare.parameters)
    names = np.array(coordinate_names(one_chain(spare.parameters), None))[varying].tolist()
    residuals, seed = regression_for(*spare), np.asarray(random.randint(key, (), 0, 2**31 - 1))
    statistics: list[str] = []

    def reduce(rows: np.ndarray, paths: Paths) -> tuple[Ranks, Array]:
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), paths[:2])
        statistics[:] = coordinate_names(one_chain(flat[1]), None)
        data = jax.tree.map(lambda x: x[rows], tested.data)
        distances = np.sum(residuals(flat[0], data) ** 2, axis=1)
        values = np.column_stack([as_matrix(flat[0])[:, varying], distances, as_matrix(flat[1])])
        generator = np.random.default_rng([int(seed), *rows])
        return ranks_of(generator, values.reshape(len(rows), -1, values.shape[1])), paths.possible

    # Draws with this mean autocorrelation time shift no count by a sixth of its standard error.
    limit = 1 + 0.5 * min(2, np.sqrt(1000 / count))
    ranks, possible = posteriors.sample(np.arange(count), _EFFORTS[0], reduce)
    times = ranks.autocorrelation_time
    for effort in _EFFORTS[1:]:
        if not (slow := times.mean(axis=0) > limit).any():
            break
        again = (times[:, slow] > limit).any(axis=1)
        rows = np.flatnonzero(again | (again.mean() > 0.75))
        for old, new in zip(ranks, posteriors.sample(rows, effort, reduce)[0], strict=True):
            old[rows] = new
    names += ["distance from what the data predict", *statistics]
    unmixed = np.array(names)[(times.mean(axis=0) > limit).any(axis=1)].tolist()
    return judge(names, ranks, unmixed, int(np.sum(~possible)), error_rate)


@one_call()
def check_calibration(
    key: Key,
    simulate: Callable[[Key], tuple[Position, PyTree]] | Model,
    logdensity: Joint | Model | None = None,
    constraints: Constraints = None,
    *,
    statistics: Joint | None = None,
    inner: Maker | None = None,
    datasets: int = 1000,
    error_rate: float = 1e-3,
) -> CalibrationReport:
    """Test a whole model by simulation-based calibration.

    Parameters are drawn from the prior, and a data set from each. If the log density belongs to
    that model and is sampled correctly, the rank of a true value among its posterior's draws is
    uniform. This is tested for every scalar, for the log likelihood (with plain functions, the log
    density), and for the distance from a regression of the parameters on the data. The tests are
    binomial ones of the ranks' distribution function, with Bonferroni's correction.

    All data sets are sampled side by side, each by four chains that are tuned on it alone. They
    are thinned until their draws are all but independent.

    Args:
        key: a JAX key.
        simulate: `key -> (parameters, data)`, or a target from `jaxmc.interop`, whose observed
            variables are then simulated.
        logdensity: `(parameters, data) -> scalar`, up to a constant; or a target. By default it is
            the target given as `simulate`.
        constraints: of the parameters, as for `jaxmc.auto_kernel`. A target has its own.
        statistics: `(parameters, data) -> array or dict` of further quantities to test.
        inner: makes a kernel from a log density, in place of that of `jaxmc.auto_kernel`.
        datasets: more of them detect smaller errors, as 1/√datasets.
        error_rate: the chance of failing a right model whose chains mix.

    Returns:
        A report that is true if the check `passed`. Its `verdict` tells a wrong model from poor
        mixing, and it prints why.

    Reference:
        Talts et al. (2018); Modrák et al. (2023); Säilynoja, Bürkner and Vehtari (2022).

    >>> import jax, jaxmc
    >>> def simulate(key):
    ...     mean, noise = jaxmc.random.normal(key, (2,))
    ...     return mean, mean + noise
    >>> def logdensity(mean, y):  # its prior is too narrow
    ...     return -2 * mean**2 - 0.5 * (y - mean) ** 2
    >>> jaxmc.testing.check_calibration(jax.random.key(0), simulate, logdensity).verdict
    'wrong model'
    """
    check_key(key)
    datasets = check_count("datasets", datasets, 50, 10**6)
    error_rate = float(check_fraction("error_rate", error_rate))
    if logdensity is None and not isinstance(simulate, Model):
        raise TypeError(
            "check_calibration takes a target from jaxmc.interop, or the two functions "
            "simulate(key) -> (parameters, data) and logdensity(parameters, data)."
        )
    source, fitted = simulate, simulate if logdensity is None else logdensity
    if isinstance(fitted, Model):
        if constraints is not None:
            raise ValueError("A model declares its own supports, so drop constraints=.")
        constraints, fitted = fitted.constraints, fitted.logdensity_given
    draw = as_function("simulate", source.simulate if isinstance(source, Model) else source)
    keys = random.split(key, 3)
    simulations = _simulations(keys[0], draw, _SPARE + datasets)
    spare, tested = (
        jax.tree.map(lambda x, rows=rows: x[rows], simulations)
        for rows in (slice(_SPARE), slice(_SPARE, None))
    )
    example, data = jax.tree.map(lambda x: x[0], spare)
    joint = as_function("logdensity", fitted)
    if isinstance(source, Model):
        extra = [Partial(_log_likelihood, hold(source.logdensity_given), source.prior)]
    else:
        extra = [Partial(partial(_named, "log density"), joint)]
    if statistics is not None:
        extra += [Partial(partial(_named, "statistics"), as_function("statistics", statistics))]
    joint, extra = with_orders((joint, tuple(map(hold, extra))), returned_orders(draw, key))
    inner = inner or _default_inner(Posterior(logdensity=joint, data=data), example, constraints)
    sampler = Sampler(
        key=keys[1],
        logdensity=joint,
        statistics=extra,
        inner=as_builder(inner),
        prior_draws=spare.parameters,
    )
    return _ranked(keys[2], Posteriors(sampler, tested), spare, tested, error_rate)
