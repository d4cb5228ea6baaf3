"""Differential evolution, the stretch move, and the archive that warmup fills for them."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc.adaptation import archive
from jaxmc.adaptation.pool import PlainPool
from jaxmc.adaptation.schedule import Schedule
from jaxmc.core import tally
from jaxmc.core.gaussian import Gaussian
from jaxmc.kernels.ensemble import DifferentialEvolution
from jaxmc.tunables import Archive, Visit
from tests.kernels.targets import altered, draw_linked, linked, twinned, without_correction
from tests.sampling.chains import interrupt_after
from tests.statistics import assert_close, assert_mean
from tests.suite import suite

KEY = jax.random.key(0)
MAKERS = [jaxmc.differential_evolution, jaxmc.stretch]
with_t = partial(jaxmc.differential_evolution, independence=True)

pytestmark = pytest.mark.filterwarnings("error::jaxmc.SamplingWarning")

# The kernels are exact whatever the archive holds, so this one does not fit the target.
POINTS = (1 + np.random.default_rng(0).normal(size=(12, 3))).astype(np.float32)
ARCHIVE = {"a": POINTS[:, 0], "b": POINTS[:, 1:]}
LOWER = np.float32([[1, 0, 0], [0.5, 1, 0], [1, -0.5, 2]])


def with_itself_as_partner(kernel):
    def local(self, x, first, second, uniform):
        return DifferentialEvolution.local(self, x, first, x, uniform)

    return altered(kernel, local=local)


def with_fitted_t(data):
    normal = Gaussian(POINTS[0] / 2, LOWER, np.linalg.inv(LOWER))
    kernel = with_t(linked(data), archive=ARCHIVE)
    return kernel.replace(normal=normal, independent_acceptance=0.5)


TestEnsemble = suite(
    {
        "differential_evolution": twinned(
            lambda data: jaxmc.differential_evolution(linked(data), archive=ARCHIVE),
            draw_linked,
            with_itself_as_partner,
        ),
        "differential_evolution with independence": twinned(
            with_fitted_t, draw_linked, without_correction
        ),
        "stretch": twinned(
            lambda data: jaxmc.stretch(linked(data), archive=ARCHIVE["b"], on="b"),
            draw_linked,
            without_correction,
        ),
    }
)


def mapped_normal(inverse, shift, x):
    return -0.5 * jnp.sum((inverse @ (x - shift)) ** 2)


@pytest.mark.parametrize("make", MAKERS)
def test_an_affine_map_of_the_target_and_archive_maps_every_draw(make, float64, quick_to_compile):
    def draws(matrix, shift):
        target = Partial(mapped_normal, np.linalg.inv(matrix), shift)
        kernel = make(target, archive=POINTS @ matrix.T + shift)
        return jaxmc.sample(KEY, kernel, shift, chains=8, warmup=0, draws=50).draws

    matrix, shift = LOWER.T * np.array([1e-3, 1, 1e3]), np.array([5.0, -7, 0])
    plain = draws(np.eye(3), np.zeros(3))
    assert plain.std() > 0.3
    np.testing.assert_allclose(draws(matrix, shift), plain @ matrix.T + shift, atol=1e-6)


@pytest.mark.parametrize(
    "make", [with_t, *(pytest.param(x, marks=pytest.mark.slow) for x in MAKERS)]
)
def test_one_distant_start_and_scales_a_million_apart(make, quick_to_compile):
    matrix = LOWER * np.float32([[1e-3], [1], [1e3]])
    inverse, shift = np.linalg.inv(matrix), matrix @ np.float32([30, -30, 30])
    result = jaxmc.sample(KEY, make(Partial(mapped_normal, inverse, shift)), np.zeros(3), chains=32)
    white = (np.asarray(result.draws) - shift) @ inverse.T
    assert_mean(white, 0)
    assert_mean(white**2, 1)
    assert not result.events["without_partners"].mean() > 5
    # Nothing is left of the way in: χ² with 3 degrees passes 30 once in a million draws.
    assert (((result.kernel.archive - shift) @ inverse.T) ** 2).sum(axis=1).max() < 30


def two_modes(x):
    return jnp.logaddexp(-0.5 * jnp.sum((x + 50) ** 2), jnp.log(3.0) - 0.5 * jnp.sum((x - 50) ** 2))


@pytest.mark.parametrize("make", [MAKERS[0], pytest.param(MAKERS[1], marks=pytest.mark.slow)])
def test_hops_weigh_modes_that_the_starts_found(make, quick_to_compile):
    starts = jaxmc.per_chain(np.repeat([[-50.0] * 3, [50.0] * 3], [48, 16], axis=0))
    result = jaxmc.sample(KEY, make(two_modes), starts, warmup=2000, draws=4000)
    assert_mean(result.draws[..., 0] > 0, 0.75)
    assert result.events["hops"].min() > 0


def test_the_archive_ends_with_every_chain_from_the_last_part_of_the_warmup():
    steps, chains = 1000, 5

    def step(number, carry):
        tunable, ring, latest = carry
        place = jnp.stack([jnp.full(chains, number), jnp.arange(chains)]).astype(float)
        visit = Visit(place, jnp.full(chains, number % 3 == 0))  # as in a mixture
        schedule = Schedule(number, jnp.asarray(steps))
        value, *memory = archive.update(tunable, ring, latest, visit, PlainPool(chains), schedule)
        return Archive(value=value), *memory

    tunable = Archive(value=jnp.zeros((500, 2)))
    ring, _ = archive.start(tunable, Visit(jnp.zeros(2)))
    first = tunable, ring, Visit(jnp.zeros((2, chains)), jnp.zeros(chains))
    when, who = np.asarray(jax.lax.fori_loop(0, steps, step, first)[0].value).T
    assert 0.6 * steps < when.min() < 0.75 * steps
    assert not (when % 3).any()
    assert np.ptp(np.bincount(who.astype(int))) <= 3


def test_visits_add_up_to_the_latest():
    early, late, none = Visit(np.ones(2), 1), Visit(np.full(2, 3.0), 1), Visit(np.zeros(2), 0)
    np.testing.assert_array_equal(tally.add(tally.add(early, late), none).position, late.position)


def positive_pair(p):
    """a ~ Gamma(3), and each b ~ N(a, 1)."""
    a = jnp.where(p["a"] > 0, p["a"], 1)
    value = 2 * jnp.log(a) - a - 0.5 * jnp.sum((p["b"] - a) ** 2)
    return jnp.where(p["a"] > 0, value, -jnp.inf)


def of_row(b, index, rest):
    return -0.5 * (b - rest["a"]) ** 2


NESTED = {
    "repeat in a mixture": lambda: jaxmc.mixture(
        jaxmc.repeat(with_t(positive_pair), 3), jaxmc.stretch(positive_pair, on="b")
    ),
    "constrained": lambda: jaxmc.constrained(
        positive_pair, with_t, {"a": jaxmc.constraints.positive}
    ),
    "tempering": lambda: jaxmc.tempering(positive_pair, with_t, 3, smallest_beta=0.3),
    "coordinatewise": lambda: jaxmc.coordinatewise(positive_pair, jaxmc.stretch),
    "in_parallel in a cycle": lambda: jaxmc.cycle(
        jaxmc.stretch(positive_pair, on="a"), jaxmc.in_parallel(of_row, with_t, on="b")
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NESTED)
def test_it_is_tuned_inside_other_kernels(name, quick_to_compile):
    result = jaxmc.sample(KEY, NESTED[name](), {"a": 1.0, "b": np.zeros(2)}, 128, 600, 1500)
    assert_mean(result.draws["a"], 3)
    assert_mean((result.draws["b"] - result.draws["a"][..., None]) ** 2, 1)
    archives = [x for x in jax.tree.leaves(result.kernel) if np.shape(x)[-2:-1] == (512,)]
    assert archives
    assert all(x.std(axis=-2).min() > 0.3 for x in archives)


@pytest.mark.slow
def test_warmup_inside_jit_fills_the_archive(quick_to_compile):
    kernel = with_t(lambda x: -0.5 * jnp.sum((x - 5) ** 2))
    states = jax.vmap(kernel.init)(jnp.zeros((64, 2)))
    tuned, _ = jax.jit(lambda states: jaxmc.warmup(KEY, kernel, states, 300))(states)
    # Four standard errors, if only every other row is independent.
    np.testing.assert_allclose(tuned.archive.mean(axis=0), 5, atol=0.25)
    np.testing.assert_allclose(tuned.normal.lower @ tuned.normal.lower.T, np.eye(2), atol=0.35)
    assert tuned.exploring == 0


@pytest.mark.slow
def test_a_warmup_resumes_from_a_checkpoint(tmp_path, monkeypatch, quick_to_compile):
    pytest.importorskip("zarr")

    def sample(**options):
        return jaxmc.sample(KEY, with_t(two_modes), np.full(2, 50.0), 8, 200, 20, **options).draws

    unbroken = sample()
    with monkeypatch.context() as patch:
        interrupt_after(2, patch)
        with pytest.raises(KeyboardInterrupt):
            sample(checkpoint=tmp_path)
    np.testing.assert_array_equal(sample(checkpoint=tmp_path), unbroken)


def test_an_archive_that_is_missing_or_flat_is_reported(quick_to_compile):
    def sample(**options):
        kernel = jaxmc.stretch(lambda x: -0.5 * x @ x, **options)
        return jaxmc.sample(KEY, kernel, np.zeros(2), chains=256, warmup=0, draws=500)

    with pytest.warns(jaxmc.SamplingWarning, match="archive is empty.*Warmup fills it"):
        assert_mean(sample().draws[:, 100:] ** 2, 1)
    with pytest.warns(jaxmc.SamplingWarning, match="lie in a plane"):
        sample(archive=np.outer([1.0, 2, 3], [1, 1]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"archive": np.zeros((1, 2))}, "at least two positions"),
        ({"archive": np.zeros((5, 3))}, "3 numbers.*move 2"),
        ({"archive": np.full((5, 2), np.nan)}, "archive must be finite"),
        ({"hop_probability": 1.0}, "hop_probability must be"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        jaxmc.differential_evolution(two_modes, **options).init(np.zeros(2))


@pytest.mark.slow
def test_fit_takes_it_for_a_density_in_jax_with_no_gradient():
    def logdensity(x):
        """exp(x[0]) is exponential, and x[1] is normal around its root, by Newton's method."""
        square = jnp.exp(jnp.clip(x[0], -20, 20))
        root = jax.lax.while_loop(
            lambda r: abs(r * r / square - 1) > 1e-4, lambda r: (r + square / r) / 2, 1.0
        )
        return x[0] - jnp.exp(x[0]) - 0.5 * (x[1] - root) ** 2

    result = jaxmc.fit(KEY, logdensity, np.zeros(2))
    assert "differential_evolution" in str(result.summary())
    assert_mean(result.draws[..., 1], np.sqrt(np.pi) / 2)


@pytest.mark.slow
def test_a_fitted_leg_of_it_inside_a_cycle_on_the_host(quick_to_compile):
    density = jaxmc.interop.from_numpy(lambda x: -0.5 * ((x - 3) ** 2).sum(axis=-1), True)
    ladder = jaxmc.tempering(density, with_t, 3, smallest_beta=0.2, fitted_rungs=3)
    result = jaxmc.sample(
        KEY, jaxmc.cycle(ladder, jaxmc.stretch(density)), np.zeros(2), 32, 400, 400
    )
    assert_mean(result.draws, 3)
    assert_close(result.log_evidence(), np.log(2 * np.pi))


TWO_DEVICES = """
import jax, numpy as np, pytest
jax.config.update("jax_num_cpu_devices", 2)
import jaxmc

def function(x):
    if x[0] > limit:
        raise KeyError("too far")
    return -0.5 * x @ x

def archive(devices):  # after a warmup that is long enough for the devices to share it
    key = jax.random.key(0)
    return jaxmc.sample(key, kernel, np.zeros(2), 7, 520, 0, devices=devices).kernel.archive

limit, kernel = np.inf, jaxmc.differential_evolution(jaxmc.interop.from_numpy(function))
np.testing.assert_allclose(archive(jax.devices()), archive(jax.devices()[:1]), atol=1e-3)
limit = 3
with pytest.raises(KeyError, match="too far"):
    archive(jax.devices())
"""


@pytest.mark.slow
def test_two_devices_fill_the_archive_of_one_and_pass_on_an_exception():
    root = Path(jaxmc.__file__).parents[1]
    subprocess.run([sys.executable, "-c", TWO_DEVICES], cwd=root, check=True, timeout=300)
