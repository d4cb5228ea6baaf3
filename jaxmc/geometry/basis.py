"""A basis in which every weighted sum of a few precision matrices is nearly diagonal.

Two matrices can be diagonalised together exactly, and more cannot. What must be exact is a funnel's
neck: as one weight grows without limit, the directions that it does not pin must stay free.
So each matrix gets directions of its own, on which the others vanish. What still couples these is
the likelihood, and the directions that it couples strongly are kept together in one dense block.
"""

import numpy as np

# A share of the whole precision that is below this is rounding.
NEGLIGIBLE = 1e-7

# A direction joins the dense block if its variance is this many times that given the others. The
# block is factorised in every leapfrog step, so it must stay small.
_INFLATION, _LARGEST_BLOCK = 2.0, 32


def _range(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values >= NEGLIGIBLE]


def _directions(terms: list[np.ndarray], size: int) -> np.ndarray:
    """As columns, for terms that are shares of the identity."""
    ranges = [_range(term) for term in terms]
    order = [k for k in np.argsort([x.shape[1] for x in ranges], kind="stable") if ranges[k].size]
    if not order:
        return np.eye(size)
    # The priors of different effects have independent ranges. A likelihood's overlaps them all.
    chosen, joined = list[int](), np.zeros((size, 0))
    for k in order:
        both = np.hstack([joined, ranges[k]])
        if not chosen or (
            both.shape[1] <= size and np.linalg.eigvalsh(both.T @ both)[0] > NEGLIGIBLE
        ):
            chosen, joined = [*chosen, k], both
    # The dual basis has each range's own directions. Ranges of eigenvectors make it diagonalise
    # each term against the marginal covariance, so that a ridge is a direction of its own.
    own = joined @ np.linalg.inv(joined.T @ joined)
    rest = np.linalg.qr(joined, mode="complete")[0][:, joined.shape[1] :]
    others = [rest.T @ terms[k] @ rest for k in order if k not in chosen and rest.size]
    return np.hstack([own, rest @ _directions(others, rest.shape[1])])


def whitening(precision: np.ndarray) -> np.ndarray:
    """Columns of unit precision. Where the density is not concave, its curvature's size counts."""
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(abs(values), len(precision) * np.finfo(float).eps))


def common_basis(whole: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, int]:
    """Columns of unit precision under the `whole`, and how many of them, first, are coupled.

    Args:
        whole: the precision at typical weights, with a diagonal of about 1.
        terms: the parts of it that have a weight.
    """
    white = whitening(whole)
    shares = [white.T @ term @ white for term in terms]
    directions = _directions(shares, len(whole))
    directions /= np.linalg.norm(directions, axis=0)
    inflations = np.sum(np.linalg.inv(directions) ** 2, axis=1)
    directions = directions[:, np.argsort(-inflations, kind="stable")]
    if (coupled := int(np.sum(inflations > _INFLATION))) <= _LARGEST_BLOCK:
        return white @ directions, coupled
    # Too many, as with a slope and an intercept for each group. Their coupling shows that the data
    # outweigh the priors, so it is enough to part the ridges from the directions that the data pin.
    span = np.linalg.qr(directions[:, :coupled])[0]
    mixed = sum(share / (k + 1) for k, share in enumerate(shares))
    directions[:, :coupled] = span @ np.linalg.eigh(span.T @ mixed @ span)[1]
    return white @ directions, 0
