"""One goodness-of-fit test for every sampler, exact in the tails and aware of rounding."""

import jax
import numpy as np
from scipy import stats

# The chance that one check fails a correct sampler. This folder makes under 1000: 0.1% in all.
ERROR_RATE = 1e-6
DRAWS = 2**15

_TAIL = np.array([1e-5, 1e-4, 1e-3, 1e-2])
_LEVELS = np.concatenate([_TAIL, np.linspace(0.04, 0.96, 24), 1 - _TAIL])


def key(seed=0):
    return np.array([0, seed], np.uint32)


def quick_jit(function):
    """For a few draws, where optimising the machine code would be nearly all of the cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def counts_fit(counts, trials, least, most=None):
    """Whether each count is binomial with a chance in [least, most], by Bonferroni's bound."""
    most = least if most is None else most
    too_few = stats.binom.cdf(counts, trials, np.clip(least, 0, 1))
    too_many = stats.binom.sf(np.subtract(counts, 1), trials, np.clip(most, 0, 1))
    assert not np.isnan(too_few + too_many).any(), "the reference is NaN"
    return bool(2 * np.size(counts) * np.minimum(too_few, too_many).min() > ERROR_RATE)


def _verdicts(draws, law, powers):
    """Test the counts below and between quantiles, against each power of the law's CDF."""
    draws = np.sort(np.asarray(draws).ravel())
    if np.isnan(draws).any():
        return [False] * len(powers)
    edges, slack = law.ppf(_LEVELS), 0
    if draws.dtype.kind == "f":
        limits = np.finfo(draws.dtype)
        floor = 1e8 * limits.tiny  # clear of underflow
        edges = np.clip(edges, limits.min / 4, limits.max / 4)
        edges = np.where(abs(edges) < floor, floor, edges).astype(draws.dtype)
        slack = 2 * np.spacing(abs(np.unique(edges))).astype(float)
    edges = np.unique(edges)
    below = np.searchsorted(draws, edges.astype(draws.dtype), side="right")
    counts = np.concatenate([below, np.diff(below)])
    bounds = law.cdf(edges.astype(float) + np.array([[-1], [1]]) * slack)
    return [
        counts_fit(
            counts,
            draws.size,
            np.r_[least, least[1:] - most[:-1]],
            np.r_[most, most[1:] - least[:-1]],
        )
        for least, most in (bounds**power for power in powers)
    ]


def fits(draws, law):
    """Whether the draws follow a SciPy law. A float may be off by two units of rounding."""
    return _verdicts(draws, law, [1])[0]


def assert_rows_fit(draws, family, *parameters):
    """Each row follows `family` at its own parameters, and not a law whose CDF is within 0.03."""
    for row, *values in zip(np.asarray(draws), *parameters, strict=True):
        right, wrong = _verdicts(row, family(*np.asarray(values, float)), [1, 1.08])
        assert right, values
        if row.min() < np.median(row) < row.max():
            assert not wrong, f"no power at {values}"


def independent(first, second):
    """Test two arrays of uniforms on an 8 × 8 grid, and their difference and sum modulo 1."""
    u, v = (np.asarray(x, float).ravel() for x in (first, second))
    views = [np.floor(8 * u) * 8 + np.floor(8 * v), (u - v) % 1 * 64, (u + v) % 1 * 64]
    counts = [np.bincount(view.astype(int), minlength=64) for view in views]
    return counts_fit(np.concatenate(counts), u.size, 1 / 64)


def draw_rows(sampler, *parameters, draws=DRAWS):
    """One row of draws for each entry of the parameters, from a single compiled program."""
    shape = (len(parameters[0]), draws)
    program = jax.jit(lambda key, *columns: sampler(key, *columns, shape=shape))
    return np.asarray(program(key(), *(np.asarray(x)[:, None] for x in parameters)))
