"""`fit`: attempts of warmup and sampling, each chosen by how the last one went."""

import contextlib
import functools
import os
from collections.abc import Iterable

import jax

from jaxmc.automatic.attempts import Attempts
from jaxmc.automatic.checkpoint import FitCheckpoint
from jaxmc.automatic.model import Model, Target, as_model, summed_out
from jaxmc.automatic.preparation import Attempt, Request, first_attempt
from jaxmc.backend import precision
from jaxmc.backend.calls import one_call
from jaxmc.backend.machine import on_its_devices
from jaxmc.backend.pytree import under_trace
from jaxmc.core.checks import check_count, one_positive
from jaxmc.core.types import Key, LogDensity, Position
from jaxmc.kernels.space import Constraints
from jaxmc.random.bits import check_key
from jaxmc.results.assembly import concerns_of, with_only
from jaxmc.results.result import Result
from jaxmc.results.summary.table import listed
from jaxmc.sampling.deadline import Deadline
from jaxmc.sampling.initialise import PerChain
from jaxmc.sampling.sample import warn


def _prepared(
    request: Request,
    logdensity: LogDensity | Target,
    init: Position,
    constraints: Constraints,
    search: Deadline | None,
) -> tuple[Model, Attempt, tuple[str, ...]]:
    """The model in the coordinates of the draws, its first attempt, and remarks on it."""
    if hasattr(logdensity, "widened"):
        logdensity = logdensity.widened()
    summed, rest = summed_out(logdensity, init)
    try:
        as_given = as_model(summed, rest, constraints).keeping(request.keep)
        return (
            as_given,
            first_attempt(request, as_given, init is None, search),
            getattr(summed, "remarks", ()),
        )
    except ValueError:
        if not (sites := list(getattr(summed, "summed_sites", ()))):
            raise
    as_given = as_model(logdensity, init, constraints).keeping(request.keep)
    remark = f"{listed(sites)} could not be summed out: the sum or its gradient was NaN."
    return as_given, first_attempt(request, as_given, init is None, search), (remark,)


@on_its_devices
@one_call()
def fit(
    key: Key,
    logdensity: LogDensity | Target,
    init: Position = None,
    constraints: Constraints = None,
    target_ess: float = 1000,
    max_seconds: float | None = None,
    *,
    keep: Iterable[str] | None = None,
    chains: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Iterable[jax.Device] | None = None,
) -> Result:
    """Sample a model with no settings, until every parameter has `target_ess` and the checks pass.

    It chooses the number of chains from the cost of the density, and starts with Hamiltonian Monte
    Carlo and a short warmup. If that goes badly it tries a transport map, smaller steps, a longer
    warmup or another kernel, up to seven attempts. The draws are those of the last attempt,
    whose kernel was frozen before the first of them. The summary says what was chosen, and if the
    run cannot be trusted, why and what to change. Ctrl-C returns the draws so far.

    On a CPU it works in float64, whatever JAX is set to. If JAX's 64-bit types are off, the draws
    are then NumPy arrays.

    A NumPyro model's discrete sites are summed out where they can be, unless `init` starts them,
    and drawn back into `result.draws`. With no `init` or map, its hierarchies start non-centred.

    Args:
        key: a JAX key, such as `jax.random.key(0)`.
        logdensity: `position -> scalar`, up to a constant; or `jaxmc.interop.from_numpyro(...)`.
        init: a position of floats, integers or both, around which half of the chains are spread;
            a function `key -> position`; or `jaxmc.per_chain(starts)`. A NumPyro model needs none,
            and may be given a dict of starting values for some of its sites.
        constraints: as for `jaxmc.auto_kernel`.
        target_ess: the bulk effective sample size that every scalar must reach.
        max_seconds: stop after about this long, with the draws so far.
        keep: the names of the entries to store. The verdict still covers every parameter. By
            default all are, but a large deterministic one is computed when it is first read.
        chains: how many chains, instead of the number that suits the model and the device.
        checkpoint: a directory to save to, every minute. The same call resumes.
        progress: whether to show bars and choices; by default on a terminal or in a notebook.
        devices: the devices to spread the chains over; by default all.

    Returns:
        A `Result`. `jaxmc.run` continues it from `result.kernel` and `result.state`.

    >>> import jax, jax.numpy as jnp, jaxmc
    >>> waits = jnp.array([0.8, 2.1, 0.4, 1.3, 0.4])
    >>> def logdensity(rate):  # exponential data, and a flat prior
    ...     return jnp.sum(jnp.log(rate) - rate * waits)
    >>> result = jaxmc.fit(jax.random.key(0), logdensity, 1.0, jaxmc.constraints.positive)
    >>> round(result.summary()["x"].mean, 1), result.summary().trustworthy
    (1.2, True)
    """
    check_key(key)
    target = one_positive("target_ess", target_ess)
    deadline = Deadline(max_seconds)
    if under_trace(key, init):
        raise TypeError("fit cannot be traced. Inside jax.jit or jax.vmap, call warmup and run.")
    chains = None if chains is None else check_count("chains", chains)
    names = None if keep is None else (keep,) if isinstance(keep, str) else tuple(keep)
    request = Request(key, target, chains, devices, names)
    folder = None if checkpoint is None else FitCheckpoint(checkpoint)
    with folder or contextlib.nullcontext():
        run = folder.run() if folder else None
        if run and chains is None and not isinstance(init, PerChain):
            request = request._replace(chains=run["arguments"]["chains"])  # from another machine
        search = None if run else deadline  # a checkpoint has its own map
        prepare = functools.partial(_prepared, request, logdensity, init, constraints, search)
        with precision.most_precisely(prepare, not folder or folder.may_widen()) as prepared:
            (as_given, attempt, remarks), notes = prepared
            attempts = Attempts(request, as_given, deadline, folder, progress)
            result = attempts.result_from(attempt, (*remarks, *notes))
    warn(concerns_of(result))
    return result if names is None else with_only(result, names)
