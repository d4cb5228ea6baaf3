"""Elementary functions by their series, where XLA's own are slow or would cancel."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.random.platform import on_cpu

_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_DIGAMMA = (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12)

# A minimax fit of log1p(t)/t on √½ ≤ 1 + t ≤ √2, with a relative error of 3e-8.
_LOG1P_NEAR_ZERO = (
    *(0.0873484491, -0.14307527, 0.149179753, -0.165705076, 0.199620719),
    *(-0.250017553, 0.333339502, -0.499999916, 1.0),
)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _near_one(u: Array) -> tuple[Array, Array]:
    """A positive normal float, doubled or halved to between √½ and √2, and how often doubled."""
    info, word = np.finfo(u.dtype), np.dtype(f"int{8 * u.dtype.itemsize}")
    fraction_bits, root = word.type(info.nmant), info.dtype.type(0.5**0.5).view(word)
    bits = lax.bitcast_convert_type(u, word)
    shortfall = root + word.type(2**info.nmant - 1) - bits
    doublings = lax.shift_right_arithmetic(shortfall, fraction_bits)
    near_one = lax.bitcast_convert_type(bits + lax.shift_left(doublings, fraction_bits), u.dtype)
    return near_one, doublings.astype(np.int32).astype(u.dtype)


def _log1p_near_zero(t: Array) -> Array:
    if t.dtype == np.float32:  # XLA would give a division a loop of its own
        return t * polynomial(_LOG1P_NEAR_ZERO, t)
    s = t / (t + 2)
    return s * polynomial([2 / power for power in range(19, 0, -2)], s * s)


def log_of_fraction(u: Array) -> Array:
    """log u for a normal float in (0, 1]. XLA on CPU spends more on the cases outside that."""
    if not on_cpu():
        return jnp.log(u)
    near_one, doublings = _near_one(u)
    return _log1p_near_zero(near_one - 1) - doublings * math.log(2)


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """For an angle within ±π/2, which needs no reduction."""
    degree = 12 if angle.dtype == np.float32 else 21
    taylor = [(-1) ** (power // 2) / math.factorial(power) for power in range(degree + 1)]
    square = angle * angle
    return polynomial(taylor[::2][::-1], square), angle * polynomial(taylor[1::2][::-1], square)


def log1p_remainder(t: Array, order: int) -> Array:
    """log(1 + t) minus its Taylor polynomial of degree `order`. XLA's own log1p is far slower."""
    terms = 7 if t.dtype == np.float32 else 17
    taylor = [(-1) ** (power + 1) / power for power in range(order + terms, 0, -1)]
    near = t ** (order + 1) * polynomial(taylor[:terms], t)
    far = jnp.log(1 + t)
    if order:
        far -= t * polynomial(taylor[terms:], t) if order > 1 else t
    return jnp.where(abs(t) < 0.125, near, far)


def digamma(x: Array) -> Array:
    """ψ(x), from its asymptotic series at x + 6. XLA's own calls a sine and a cosine."""
    z = jnp.where(x > 0, x, 1 - x)
    u, inverse = z * (z + 5), 1 / (z + 6)  # the six terms 1/(z + k) pair up over u
    below = (z + 2.5) * (2 / u + 2 / (u + 4) + 2 / (u + 6))
    series = inverse * (0.5 + inverse * polynomial(_DIGAMMA, inverse * inverse))
    cosine, sine = cosine_and_sine((x - jnp.round(x)) * math.pi)
    reflection = jnp.where(x > 0, 0, math.pi * cosine) / jnp.where(x > 0, 1, sine)
    return jnp.log(z + 6) - series - below - reflection


def stirling_error(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, for whole numbers x ≥ 1."""
    terms, tabulated = (3, 4) if x.dtype == np.float32 else (5, 15)
    inverse = 1 / x
    error = inverse * polynomial(_STIRLING[-terms:], inverse * inverse)
    for n in range(1, tabulated + 1):
        exact = math.lgamma(n) - (n - 0.5) * math.log(n) + n - math.log(2 * math.pi) / 2
        error = jnp.where(x == n, exact, error)
    return error
