"""Recover a sparse symmetric matrix from its products with vectors, with no pattern given.

Columns are dealt into buckets at random, and each gets an angle. A bucket's three products weigh
its columns by 1, by the cosine and by the sine. Where a row has one nonzero in the bucket, they
give its value and its column. What is found is subtracted, and the next round deals what is left.
So the products number a few dozen times the nonzeros of a usual row, whatever the size.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

Products = Callable[[np.ndarray], np.ndarray]  # with vectors, one to a row

_COLUMNS = 48  # that are read whole, to see how sparse the matrix is
_FEWEST_BUCKETS, _MOST_BUCKETS, _ROUNDS = 8, 256, 10
_MOST_RANK, _PASSES = 8, 6
_LEAST_TOLERANCE = 1e-8  # for a diagonal of about 1


def _tolerances(products: Products, size: int, rng: np.random.Generator) -> np.ndarray:
    """For each row, from how far the products are from linear."""
    first, second = rng.normal(size=(2, 2, size))
    found = products(np.vstack([first, second, first + second])).reshape(3, 2, size)
    errors = abs(found[0] + found[1] - found[2]).max(axis=0)
    return 8 * np.maximum(errors, np.quantile(errors, 0.9)) + _LEAST_TOLERANCE


def _span(rows: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    is_kept = values > tolerance * np.sqrt(len(rows))
    return left[:, is_kept], right[is_kept].T


def _low_rank(
    columns: np.ndarray, picked: np.ndarray, tolerances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """U and V, where U·Vᵀ is a dense term such as a sum that is held to zero; by Nyström's method
    from the `picked` columns, once the sparse term's few entries are out of those."""
    none = np.zeros((len(columns), 0))
    is_dense = np.sum(abs(columns) > tolerances[:, None], axis=1) >= 4
    if is_dense.sum() <= _MOST_BUCKETS:
        return none, none
    # A row with a sparse entry points where few others do.
    rows = clean = columns[is_dense]
    for _ in range(_PASSES):
        left, span = _span(clean, float(np.median(tolerances)))
        clean = clean[(leverages := np.sum(left**2, axis=1)) <= 4 * np.median(leverages)]
    if span.shape[1] > _MOST_RANK:
        return none, none
    if (is_alone := np.sum(span**2, axis=1) > 0.99).any():  # as an intercept's column is
        return _low_rank(columns[:, ~is_alone], picked[~is_alone], tolerances)
    is_clean, pairs = np.ones(rows.shape, bool), span[:, :, None] * span[:, None]
    for _ in range(_PASSES):
        grams = np.tensordot(is_clean, pairs, 1) + 1e-14 * np.eye(span.shape[1])
        weights = np.linalg.solve(grams, ((is_clean * rows) @ span)[..., None])[..., 0]
        misfits = is_clean * abs(rows - weights @ span.T)
        worst = misfits.max(axis=1)
        is_clean &= misfits <= np.maximum(worst / 2, tolerances[is_dense])[:, None]
    left = np.zeros((len(columns), span.shape[1]))
    is_explained = (worst <= tolerances[is_dense]) & (is_clean.mean(axis=1) > 0.75)
    left[is_dense] = weights * is_explained[:, None]
    return left, left @ np.linalg.lstsq(left[picked], span)[0]


def _round(products: Products, buckets: list[np.ndarray], tolerances: np.ndarray) -> sparse.sparray:
    """The entries that are alone in their row of a bucket, and their mirror images."""
    size, found = len(tolerances), []
    for members in buckets:
        slots = len(members)
        turns, vectors = np.exp(2j * np.pi * np.arange(slots) / slots), np.zeros((3, size))
        vectors[:, members] = np.ones(slots), turns.real, turns.imag
        plain, cosines, sines = products(vectors)
        rows = np.flatnonzero(abs(plain) > slots * tolerances)
        ratios = (cosines[rows] + 1j * sines[rows]) / plain[rows]
        slot = np.rint(np.angle(ratios) * slots / (2 * np.pi)).astype(int) % slots
        is_alone = abs((ratios - turns[slot]) * plain[rows]) < tolerances[rows]
        found.append((rows[is_alone], members[slot[is_alone]], plain[rows[is_alone]]))
    rows, columns, values = map(np.concatenate, zip(*found, strict=True))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    first = np.unique(high * size + low, return_index=True)[1]
    lower = sparse.csr_array((values[first], (high[first], low[first])), (size, size))
    return lower + sparse.tril(lower, -1).T


def sparse_part(products: Products, size: int) -> sparse.csr_array | None:
    """The matrix without any dense term of low rank, or None if that is not sparse.

    A few dense rows, such as an intercept's, are found through their columns. Entries that rounding
    hides are left out.
    """
    rng = np.random.default_rng(0)
    if not np.isfinite(tolerances := _tolerances(products, size, rng)).all():
        return None
    if size <= _MOST_BUCKETS:  # so few columns are sooner read whole
        whole = abs(found := products(np.eye(size))) > tolerances
        return sparse.csr_array(np.where(whole & whole.T, found, 0))
    picked = rng.choice(size, min(size, _COLUMNS), replace=False)
    columns = products((picked[:, None] == np.arange(size)).astype(float)).T
    if not np.isfinite(columns).all():
        return None
    left, right = _low_rank(columns, picked, tolerances)
    nonzeros = np.sum(abs(columns - left @ right[picked].T) > tolerances[:, None], axis=0)
    count = max(_FEWEST_BUCKETS, int(2 * np.quantile(nonzeros, 0.75)))
    if count > min(_MOST_BUCKETS, size / 4):
        return None
    known, unknown = sparse.csr_array((size, size)), np.arange(size)

    def rest(vectors: np.ndarray) -> np.ndarray:
        return products(vectors) - vectors @ right @ left.T - (known @ vectors.T).T

    for _ in range(_ROUNDS):
        buckets = np.array_split(rng.permutation(unknown), min(count, len(unknown)))
        known = (known + (new := _round(rest, buckets, tolerances))).tocsr()
        misfits, before = abs(rest(rng.normal(size=(2, size)))).max(axis=0), len(unknown)
        if not len(unknown := np.flatnonzero(misfits > 100 * tolerances)):
            break
        if len(unknown) > before / 2 and new.nnz < before:
            if count == _MOST_BUCKETS:
                break
            count = min(4 * count, _MOST_BUCKETS)
    return known
