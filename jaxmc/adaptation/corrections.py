"""Turn one window's second moments into a better factor, trusting them only as far as they go."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

# No window changes a variance by more than e to this power.
_LARGEST_LOG_CHANGE = 14.0


def _product(*matrices: Array) -> Array:
    total = matrices[0]
    for matrix in matrices[1:]:
        total = jnp.matmul(total, matrix, precision="highest")
    return total


def _diagonal(matrix: Array) -> Array:
    return jnp.sum(matrix * jnp.eye(matrix.shape[-1], dtype=matrix.dtype), axis=-1)


def _log_variances_from_moves(squares: Array, draws: Array) -> Array:
    """Relative log variances, shrunk by the share of their spread that is noise (James-Stein)."""
    size = squares.shape[-1]
    logs = jnp.log(squares)
    logs -= logs.mean(axis=-1, keepdims=True)
    noise = max(size - 3, 0) * 2 / draws[..., None]
    return logs * jnp.clip(1 - noise / (jnp.sum(logs**2, axis=-1, keepdims=True) + 1e-12), 0.1, 1)


def _fisher_covariance(moves: Array, gradients: Array) -> Array:
    """The M with M·gradients·M = moves, which is the covariance when the target is normal.

    It minimises the Fisher divergence to a standard normal, as in nutpie.
    """
    root = jnp.linalg.cholesky(gradients)
    values, vectors = jnp.linalg.eigh(_product(root.mT, moves, root))
    half = solve_triangular(root, vectors, trans=1, lower=True)
    return _product(half * jnp.sqrt(jnp.maximum(values, 1e-12))[..., None, :], half.mT)


def corrected(
    factor: Array, squares: tuple[Array, ...], draws: Array, gain: Array, dense: bool
) -> tuple[Array, Array]:
    """The new factor, and the shift in log scale that keeps the acceptance rate about as it was.

    `squares` holds the second moments of the moves, then of the gradient's changes if those are
    known, both in the old factor's coordinates, from about `draws` independent draws.
    """
    size = factor.shape[-1]
    with_gradient = len(squares) == 2
    diagonals = [_diagonal(square) if dense else square for square in squares]
    # Plenty of draws need no averaging over windows.
    gain = jnp.maximum(gain, draws / (draws + 50 * size))[..., None]
    if with_gradient:
        logs = 0.5 * (jnp.log(diagonals[0]) - jnp.log(diagonals[1]))
    else:
        logs = _log_variances_from_moves(diagonals[0], draws)
    # One move along an axis would otherwise flatten the others, which is slow to undo.
    limit = jnp.minimum(_LARGEST_LOG_CHANGE, 0.4 * draws)[..., None]
    logs = jnp.clip(jnp.nan_to_num(logs, posinf=0, neginf=0), -limit, limit)
    deviations = jnp.exp(0.5 * gain * logs)

    if dense:
        identity = jnp.eye(size, dtype=factor.dtype)
        ratio = (size / draws)[..., None, None]
        doubt = 1e-4 + (0.5 * ratio**2 if with_gradient else 2 * ratio)
        correlations = []
        for square, diagonal in zip(squares, diagonals, strict=True):
            inverse = jnp.where(diagonal > 0, diagonal**-0.5, 0)
            apart = square * inverse[..., None] * inverse[..., None, :] * (1 - identity)
            correlations.append(identity + apart / (1 + doubt))
        shape = _fisher_covariance(*correlations) if with_gradient else correlations[0]
        root = jnp.linalg.cholesky(identity + gain[..., None] * (shape - identity))
        correction = deviations[..., None] * root
        identities = jnp.broadcast_to(identity, correction.shape)
        precision = jnp.sum(
            solve_triangular(correction, identities, lower=True) ** 2, axis=(-2, -1)
        )
        new = _product(factor, correction)
    else:
        precision = jnp.sum(deviations**-2, axis=-1)
        new = factor * deviations

    # On a normal target the acceptance rate depends on scale² × the trace of the precision.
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
    sound = jnp.isfinite(shift) & jnp.all(jnp.abs(new) < 1e18, axis=axes) & (draws > 0)
    sound &= jnp.all((_diagonal(new) if dense else new) > 1e-18, axis=-1)
    return jnp.where(jnp.expand_dims(sound, axes), new, factor), jnp.where(sound, shift, 0)
