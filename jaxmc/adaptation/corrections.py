"""Turn one window's second moments into a better factor, trusting them only as far as they go.

With gradients, the factor minimises the Fisher divergence from the whitened target to a standard
normal (Seyboldt, Carlson and Carpenter, *Preconditioning Hamiltonian Monte Carlo by minimizing
Fisher divergence*). Without them, it is a root of the moves' covariance, shrunk to the identity.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

# No window changes a variance by more than e to this power.
_LARGEST_LOG_CHANGE = 14.0

# The squares of these still fit a float32.
_SMALLEST, _LARGEST = 1e-18, 1e18


def product(*matrices: Array) -> Array:
    total = matrices[0]
    for matrix in matrices[1:]:
        total = jnp.matmul(total, matrix, precision="highest")
    return total


def _diagonal(matrix: Array) -> Array:
    return jnp.sum(matrix * jnp.eye(matrix.shape[-1], dtype=matrix.dtype), axis=-1)


def above_underflow(vectors: Array) -> Array:
    """`vectors` with no entry but 0 whose square is 0, which would read as no information."""
    return jnp.sign(vectors) * jnp.maximum(jnp.abs(vectors), _SMALLEST)


def representable(deviations: Array) -> Array:
    return (deviations > _SMALLEST) & (deviations < _LARGEST)


def fisher_log_variances(moves: Array, gradients: Array, frozen: ArrayLike) -> Array:
    """The best diagonal metric: log √(E[x²] / E[g²]). A `frozen` coordinate must be far wider."""
    return jnp.where(frozen, _LARGEST_LOG_CHANGE, 0.5 * (jnp.log(moves) - jnp.log(gradients)))


def _shrunk_log_variances(moves: Array, draws: Array) -> Array:
    """Relative log variances, shrunk by the share of their spread that is noise (James-Stein)."""
    size = moves.shape[-1]
    logs = jnp.log(moves)
    logs -= logs.mean(axis=-1, keepdims=True)
    noise = max(size - 3, 0) * 2 / draws[..., None]
    return logs * jnp.clip(1 - noise / (jnp.sum(logs**2, axis=-1, keepdims=True) + 1e-12), 0.1, 1)


def trusted_deviations(log_variances: Array, draws: Array, gain: Array) -> Array:
    """The share `gain` of a diagonal correction, limited to what so many `draws` can show."""
    # One move along an axis would otherwise flatten the others, which is slow to undo.
    limit = jnp.minimum(_LARGEST_LOG_CHANGE, 0.4 * draws)[..., None]
    logs = jnp.clip(jnp.nan_to_num(log_variances, posinf=0, neginf=0), -limit, limit)
    return jnp.exp(0.5 * gain * logs)


def fisher_covariance(moves: Array, gradients: Array) -> Array:
    """The best dense metric: the Σ with Σ·E[ggᵀ]·Σ = E[xxᵀ]. On a normal target it is exact."""
    root = jnp.linalg.cholesky(gradients)
    values, vectors = jnp.linalg.eigh(product(root.mT, moves, root))
    half = solve_triangular(root, vectors, trans=1, lower=True)
    return product(half * jnp.sqrt(jnp.maximum(values, 1e-12))[..., None, :], half.mT)


def _correlation_root(squares: tuple[Array, ...], draws: Array, gain: Array) -> Array:
    """The Cholesky factor of the correction that is left once each coordinate has been scaled."""
    size, with_gradient = squares[0].shape[-1], len(squares) == 2
    identity = jnp.eye(size, dtype=squares[0].dtype)
    ratio = (size / draws)[..., None, None]
    shrinkage = 1e-4 + (0.5 * ratio**2 if with_gradient else 2 * ratio)
    correlations = []
    for square in squares:
        diagonal = _diagonal(square)
        inverse = jnp.where(diagonal > 0, diagonal**-0.5, 0)
        off_diagonal = square * inverse[..., None] * inverse[..., None, :] * (1 - identity)
        correlations.append(identity + off_diagonal / (1 + shrinkage))
    shape = fisher_covariance(*correlations) if with_gradient else correlations[0]
    return jnp.linalg.cholesky(identity + gain[..., None] * (shape - identity))


def corrected(
    factor: Array,
    squares: tuple[Array, ...],
    frozen: ArrayLike,
    draws: Array,
    gain: Array,
    dense: bool,
) -> tuple[Array, Array]:
    """The new factor, and the shift in log step size that keeps the acceptance about as it was.

    `squares` holds the second moments of the moves, then of the gradient's changes if those are
    known, both in the old factor's coordinates, from about `draws` independent draws.
    """
    size, with_gradient = factor.shape[-1], len(squares) == 2
    diagonals = [_diagonal(square) if dense else square for square in squares]
    # Plenty of draws need no averaging over windows.
    gain = jnp.maximum(gain, draws / (draws + 50 * size))[..., None]
    if with_gradient:
        log_variances = fisher_log_variances(diagonals[0], diagonals[1], frozen)
    else:
        log_variances = _shrunk_log_variances(diagonals[0], draws)
    deviations = trusted_deviations(log_variances, draws, gain)

    if dense:
        correction = deviations[..., None] * _correlation_root(squares, draws, gain)
        identity = jnp.broadcast_to(jnp.eye(size, dtype=factor.dtype), correction.shape)
        precision = jnp.sum(solve_triangular(correction, identity, lower=True) ** 2, axis=(-2, -1))
        new = product(factor, correction)
    else:
        precision = jnp.sum(deviations**-2, axis=-1)
        new = factor * deviations

    # On a normal target the acceptance rate depends on step size² × the trace of the precision.
    shift = 0.5 * jnp.log(precision / size)
    axes = (-2, -1) if dense else (-1,)
    if with_gradient:
        # Gradients tell the size too, so a wider metric is no reason for a shorter step.
        shift = jnp.maximum(shift, 0)
    else:
        # Moves tell only the shape. The factor keeps determinant 1, and the scale is the size.
        size_change = jnp.log(_diagonal(new) if dense else new).mean(axis=-1)
        new *= jnp.expand_dims(jnp.exp(-size_change), axes)
        shift += size_change
    valid = jnp.isfinite(shift) & jnp.all(jnp.abs(new) < _LARGEST, axis=axes) & (draws > 0)
    valid &= jnp.all(representable(_diagonal(new) if dense else new), axis=-1)
    return jnp.where(jnp.expand_dims(valid, axes), new, factor), jnp.where(valid, shift, 0)
