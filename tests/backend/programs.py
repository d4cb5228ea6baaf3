"""What users write, as functions of a vector and an integer, for the jaxpr interpreters."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import lax
from jax.scipy import linalg, special, stats

import jaxmc

CHAINS = 9
GENERATOR = np.random.default_rng(0)
X = np.float32(GENERATOR.normal(size=(CHAINS, 6)))
N = np.int32(GENERATOR.integers(0, 6, CHAINS))
DESIGN = np.float32(GENERATOR.normal(size=(CHAINS, 6)))  # as long as the chain axis, to confuse
GROUPS = np.int32([0, 2, 2, 5, 1, 0, 3])


@jax.custom_jvp
def steep(x):
    return jnp.sin(x)


steep.defjvp(lambda primals, tangents: (steep(primals[0]), 3 * tangents[0]))


@jax.custom_vjp
def clipped(x):
    return x**3


clipped.defvjp(lambda x: (x**3, x), lambda x, g: (jnp.clip(g * 3 * x**2, -1, 1),))


def regression(x, n):
    logits = DESIGN @ x
    return (
        jnp.sum(jax.nn.log_sigmoid(logits)) + x @ x + (x @ DESIGN.T)[0] + special.logsumexp(logits)
    )


def products(x, n):
    matrix = x.reshape(2, 3)
    tensor = jnp.outer(x, x).reshape(2, 3, 6)
    return (
        jnp.sum(matrix @ matrix.T * np.float32([[1, 2], [3, 4]]))
        + jnp.einsum("bij,bi->bj", tensor, matrix)[1, 4]
        + jnp.einsum("bij,bjk->kbi", tensor, np.float32(np.arange(48).reshape(2, 6, 4) / 48))[
            3, 1, 2
        ]
        + jnp.einsum("bjk,bij->bki", np.float32(np.arange(48).reshape(2, 6, 4) / 48), tensor)[
            1, 3, 2
        ]
    )


def linear_algebra(x, n):
    matrix = jnp.outer(x[:3], x[:3]) + jnp.diag(1 + x[3:] ** 2)
    root = jnp.linalg.cholesky(matrix)
    return (
        stats.multivariate_normal.logpdf(x[3:], x[:3], matrix)
        + linalg.solve_triangular(root, x[:3], lower=True).sum()
        + jnp.linalg.solve(matrix, x[3:])[0]
        + jnp.linalg.slogdet(matrix)[1]
        + jnp.linalg.eigvalsh(matrix)[-1]
    )


def scans(x, n):
    def step(carry, inputs):
        level, count, untouched = carry
        level = x[0] * jnp.tanh(level) + inputs[0] * inputs[1]
        return (level, count + 1, untouched), (level, count)

    (level, count, _), (path, counts) = lax.scan(step, (0.0, 0, 1.0), (x, DESIGN[0]), reverse=True)
    return level + count + path @ counts + lax.fori_loop(0, 3, lambda i, total: total + x[i], 0.0)


def branches(x, n):
    picked = lax.switch(n - 1, [jnp.sin, lambda x: x**2, lambda x: jnp.ones(6)], x)
    shared = lax.cond(jnp.asarray(GROUPS)[1] > 1, lambda: (x[0], 1.0), lambda: (0.0, x[1]))
    return lax.cond(x[0] > 0, jnp.sum, lambda y: y[2], picked) + shared[0] * shared[1]


def gathers(x, n):
    grouped = jax.ops.segment_sum(x[GROUPS] ** 2, GROUPS, 6)
    updated = x.at[n].set(2.0).at[GROUPS[:2]].multiply(3.0, unique_indices=True)
    window = lax.dynamic_slice(x, (n,), (2,)) + lax.dynamic_slice(
        x, (jnp.asarray(GROUPS)[1],), (2,)
    )
    return (
        grouped @ updated
        + window[1]
        + jnp.asarray(DESIGN)[n, 1] * x[n]
        + x.reshape(2, 3)[:, GROUPS[:2]].sum()
    )


def shapes(x, n):
    left, right = jnp.split(x, [2])
    joined = jnp.concatenate(
        [
            right[::-1],
            np.ones(2, np.float32),
            jnp.pad(left, 1),
            jnp.pad(left, 1, constant_values=x[0]),
        ]
    )
    grid = jnp.stack([x, jnp.roll(x, 2), DESIGN[1]]).T.reshape(2, 9, order="F")
    return (
        jnp.cumsum(joined)[::3].prod()
        + grid[1, 2:7:2].sum()
        + jnp.tile(x, 2)[7]
        + grid.max()
        + sum(x)
    )


def specials(x, n):
    shape = 1 + x[0] ** 2
    return (
        stats.gamma.logpdf(2.0, shape)
        + stats.t.logpdf(x, 3.0).sum()
        + special.log_ndtr(x[1])
        + jnp.logaddexp(x[2], x[3] * 30)
        + jnp.log1p(x[4] ** 2)
        + jnp.sort(x)[1]
        + jnp.abs(jnp.fft.fft(x))[1]
        + jnp.convolve(x, DESIGN[0, :3])[2]
    )


def custom_derivatives(x, n):
    return jnp.sum(steep(x) * clipped(x[::-1]) + jax.checkpoint(jnp.cos)(x) + jax.nn.relu(x))


def while_loops(x, n):
    def collatz(start):
        def step(loop):
            return jnp.where(loop[0] % 2, 3 * loop[0] + 1, loop[0] // 2), loop[1] + 1

        return lax.while_loop(lambda loop: loop[0] > 1, step, (start, 0))[1]

    unread_counter = lax.while_loop(
        lambda c: c[1] < 5, lambda c: (c[0] + 1, c[1] + c[0] * x[0] ** 2 + 0.5), (0, x[1])
    )[1]
    fixed = lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + collatz(n + c[0])), (0, 0)
    )
    return (
        collatz(n + 3),
        unread_counter,
        fixed,
        lax.fori_loop(0, n, lambda i, y: y.at[i].add(1), x),
    )


def vmapped_loops(x, n):
    def until(start, limit):
        return lax.while_loop(
            lambda c: c[1].sum() < limit, lambda c: (c[0] + 1, c[1] + c[0] + x[:2] ** 2), (0, start)
        )[1]

    shared_lengths = jax.vmap(lambda count: lax.fori_loop(0, count, lambda i, y: y * x[i], x))
    return jax.vmap(until)(x.reshape(3, 2), DESIGN[0, :3] + 9), shared_lengths(GROUPS)


def vmapped_indexing(x, n):
    def row_work(row, index):
        return (
            row[index],
            row.at[index].add(x[0]),
            row[jnp.array([index, 9])],
            row.at[index + 2].get(mode="fill", fill_value=7),
        )

    return jax.vmap(row_work)(x.reshape(2, 3), jnp.array([n % 3, n // 3])), x.reshape(2, 3)[
        n % 2, 1:
    ]


def integers(x, n):
    bits = (n << 3 ^ 5) | jnp.argmax(x)
    return (
        bits % 7,
        jnp.bincount(jnp.argsort(x) // 2 * (x > 0), length=3),
        (x > 0).any(),
        n.astype(np.int8) * 100,
        4,
    )


def randomness(x, n):
    key = jax.random.fold_in(jax.random.key(0), n)
    first, second = jaxmc.random.split(key)
    return (
        jax.random.normal(first, (2,)),
        jaxmc.random.normal(second, (3,)),
        jax.random.key_data(first),
    )


DENSITIES = [
    regression,
    products,
    linear_algebra,
    scans,
    branches,
    gathers,
    shapes,
    specials,
    custom_derivatives,
]


OTHER_WORK = [while_loops, vmapped_loops, vmapped_indexing, integers, randomness]

STEPS = [
    lambda y: y.T,
    lambda y: y.reshape(y.shape[::-1]),
    lambda y: y - y.mean(axis=0),
    lambda y: y * y[:, :1],
    lambda y: jnp.tanh(y @ y.T),
    lambda y: jnp.concatenate([y, y[:1] + 1]),
    lambda y: jnp.where(y > 0, y, 0.5),
    lambda y: y[np.int32([0, -1, 0])],
    lambda y: lax.cond(y[0, 0] > 0, jnp.flip, jnp.negative, y),
    lambda y: lax.scan(lambda total, row: (total + row, total), y[-1], y)[1],
    lambda y: jax.grad(lambda z: jnp.sum(jnp.cumsum(z, axis=1) ** 2))(y),
]


def chained(steps):
    def program(x, n):
        y = x.reshape(2, 3)
        for step in steps:
            y = step(y)
        return y

    return program


RANDOM_PROGRAMS = st.lists(st.sampled_from(STEPS), min_size=2, max_size=6).map(chained)


def assert_alike(ours, theirs):
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        # Sums are taken in another order, so the last few bits of the largest term may differ.
        np.testing.assert_allclose(
            found, expected, rtol=1e-4, atol=1e-5 * np.abs(np.float32(expected)).max()
        )
