"""The gamma distribution, and those made from it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxmc.random.arguments import Sizes, float_type, joint_shape, prepared, promotion, real_array
from jaxmc.random.bits import Shape, check_key
from jaxmc.random.elementary import exponential_from_bits, normal, normal_from_bits
from jaxmc.random.rejection import PENDING, first_accepted, pending_where
from jaxmc.random.series import log1p_remainder


def _centre(a: Array) -> Array:
    return lax.stop_gradient(jnp.where(a < 1, a + 2 / 3, a - 1 / 3))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _log_ratio(key: Array, a: Array, shape: Sizes) -> Array:
    """log(G/d) for G ~ Gamma(a) and d = `_centre(a)`, by Marsaglia and Tsang (2000).

    Unlike G it cannot underflow at small `a`, and unlike log G it loses no digits at large `a`.
    """

    def attempt(first: Array, second: Array, parameters: tuple[Array, ...]) -> Array:
        d, spread, boost = parameters
        t = spread * normal_from_bits(first)
        # Their test log u < z²/2 + d − dv + d log v, with v = (1 + t)³, after exact cancellation.
        remainder = log1p_remainder(t, 3)
        excess = exponential_from_bits(second) + 3 * (d * remainder)
        log_v = 3 * remainder + t * (3 + t * (t - 1.5))
        # Gamma(a) = Gamma(a + 1)·exp(−E/a), and given acceptance `excess` is a fresh E.
        draws = jnp.maximum(log_v - excess * boost, jnp.finfo(a.dtype).min)
        return jnp.where(excess > 0, draws, PENDING)  # t ≤ −1 gives NaN or −inf: rejected

    parameters = _centre(a), lax.rsqrt(_centre(a)) / 3, jnp.where(a < 1, 1 / a, 0)
    start = pending_where((a > 0) & (a < jnp.inf), a.dtype)
    return first_accepted(key, attempt, parameters, start, shape)


@_log_ratio.defjvp
def _log_ratio_jvp(
    shape: Sizes, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The change in log G at a fixed quantile (Figurnov, Mohamed and Mnih 2018), with d held."""
    key, a = primals
    ratio, d = _log_ratio(key, a, shape), _centre(a)
    log_draw = ratio + jnp.log(d)
    # Where JAX's series underflows or converges slowly, the two limiting forms take over.
    tiny, large = log_draw < -36, a > (300 if a.dtype == np.float32 else 1e5)
    usual = ~(tiny | large | jnp.isnan(ratio))
    draw = jnp.where(usual, jnp.exp(log_draw), 1)
    slope = lax.random_gamma_grad(jnp.where(usual, a, 1), draw) / draw
    slope = jnp.where(tiny, (lax.digamma(a + 1) - log_draw) / a, slope)
    slope = jnp.where(large, (1 + 1.5 * jnp.expm1(-ratio / 3)) / d, slope)
    return ratio, jnp.where(jnp.isnan(ratio), jnp.nan, slope) * tangents[1]


@partial(jax.jit, static_argnums=2)
def _gamma(key: Array, a: Array, shape: Sizes) -> Array:
    return _centre(a) * jnp.exp(_log_ratio(key, a, shape))


@partial(jax.jit, static_argnums=2)
def _loggamma(key: Array, a: Array, shape: Sizes) -> Array:
    return jnp.log(_centre(a)) + _log_ratio(key, a, shape)


@partial(jax.jit, static_argnums=3)
def _beta(key: Array, a: Array, b: Array, shape: Sizes) -> Array:
    is_first = lax.broadcasted_iota(np.int32, (2, *[1] * len(shape)), 0) == 0
    first, second = _log_ratio(key, jnp.where(is_first, a, b), (2, *shape))
    lesser = jnp.exp(-abs(first - second)) / 2  # both are halved, so their sum cannot overflow
    x = _centre(a) * jnp.where(first < second, lesser, 0.5)
    y = _centre(b) * jnp.where(first < second, 0.5, lesser)
    # The smaller share is the accurate one, so a draw near 1 is rounded only once.
    share = jnp.where(x < y, x, y) / (x + y)
    return jnp.where(x < y, share, 1 - share)


@partial(jax.jit, static_argnums=2)
def _dirichlet(key: Array, alpha: Array, shape: Sizes) -> Array:
    # The components go first, since XLA vectorises the last axis and theirs is short.
    alpha = jnp.moveaxis(lax.expand_dims(alpha, range(len(shape) + 1 - alpha.ndim)), -1, 0)
    ratios = _log_ratio(key, alpha, (len(alpha), *shape))
    weights = _centre(alpha) / len(alpha) * jnp.exp(ratios - lax.stop_gradient(ratios.max(0)))
    return jnp.moveaxis(weights / weights.sum(0), 0, -1)


@partial(jax.jit, static_argnums=2)
def _t(key: Array, df: Array, shape: Sizes) -> Array:
    # Rejection rounds have streams of their own, so the normal can share the key.
    a = jnp.minimum(df / 2, 1e30)
    scale = jnp.sqrt(a / _centre(a)) * jnp.exp(-_log_ratio(key, a, shape) / 2)
    z = normal(key, shape, df.dtype)
    return z * jnp.where((z == 0) & (scale == jnp.inf), 1, scale)


@promotion()
def gamma(
    key: Array, a: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draws with density ∝ xᵃ⁻¹ e⁻ˣ; divide them by a rate. NaN unless 0 < a < ∞.

    Draws too small for the float type are 0, as most are at a = 0.001: use `loggamma` there.

    Args:
        key: a JAX key.
        a: the shape parameter.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    Reference:
        Marsaglia and Tsang (2000).

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.gamma(jax.random.key(0), 3.0, (10_000,)).mean()))
    3
    """
    return _gamma(*prepared(key, shape, dtype, a=a))


@promotion()
def loggamma(
    key: Array, a: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """The logarithm of `gamma`'s draws, finite even where those underflow.

    Args:
        key: a JAX key.
        a: the shape parameter.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.loggamma(jax.random.key(0), 0.001, (10_000,)).mean()), -2)
    -1000.0
    """
    return _loggamma(*prepared(key, shape, dtype, a=a))


@promotion()
def inverse_gamma(
    key: Array, a: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Draws with density ∝ x⁻ᵃ⁻¹ exp(−1/x); multiply them by a scale. NaN unless 0 < a < ∞.

    Args:
        key: a JAX key.
        a: the shape parameter.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.inverse_gamma(jax.random.key(0), 3.0, (10_000,)).mean()), 1)
    0.5
    """
    return 1 / gamma(key, a, shape, dtype)


@promotion()
def chisquare(
    key: Array, df: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Chi-square draws, 2·Gamma(df/2). NaN unless 0 < df < ∞.

    Args:
        key: a JAX key.
        df: the degrees of freedom.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.chisquare(jax.random.key(0), 4, (10_000,)).mean()))
    4
    """
    key, degrees, shape = prepared(key, shape, dtype, df=df)
    return 2 * _gamma(key, degrees / 2, shape)


@promotion()
def beta(
    key: Array,
    a: ArrayLike,
    b: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> Array:
    """Draws with density ∝ xᵃ⁻¹ (1 − x)ᵇ⁻¹. NaN unless `a` and `b` are positive and finite.

    Args:
        key: a JAX key.
        a: the first shape parameter.
        b: the second.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.beta(jax.random.key(0), 2.0, 8.0, (10_000,)).mean()), 1)
    0.2
    """
    return _beta(*prepared(key, shape, dtype, a=a, b=b))


@promotion()
def dirichlet(
    key: Array, alpha: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Probability vectors with density ∝ ∏ xᵢ^(αᵢ − 1), of shape `(*shape, alpha.shape[-1])`.

    A vector is all NaN unless each of its αᵢ is positive and finite.

    Args:
        key: a JAX key.
        alpha: the concentrations, along the last axis.
        shape: the leading axes of the result; by default those of the parameters.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.dirichlet(jax.random.key(0), [1.0, 2.0, 3.0]).sum()), 5)
    1.0
    """
    check_key(key)
    alpha = real_array("alpha", alpha, float_type(dtype), axes=1)
    return _dirichlet(key, alpha, joint_shape(shape, {"alpha": alpha.shape[:-1]}, "batch shape"))


@promotion()
def t(
    key: Array, df: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None
) -> Array:
    """Student's t draws, Z/√(χ²/df), which are normal at df = ∞. NaN unless df > 0.

    Args:
        key: a JAX key.
        df: the degrees of freedom.
        shape: of the result; by default that of the parameters, broadcast together.
        dtype: of the result.

    >>> import jax, jaxmc
    >>> round(float(jaxmc.random.t(jax.random.key(0), 12.0, (100_000,)).var()), 1)
    1.2
    """
    return _t(*prepared(key, shape, dtype, df=df))
