import itertools

import numpy as np
from scipy import special

from jaxmc import random
from tests.random.laws import DRAWS, counts_fit, key

INF = np.inf


def test_categorical(dtype):
    logits = [[0, 1, 2, -INF], [1e7, 1e7 + 1, 1e7, 0], [-1e30] * 4, [0, -7, -9, -200]]
    logits = np.array([*logits, [0, np.nan, 0, 0], [0, INF, 0, 0], [-INF] * 4], dtype)
    draws = np.asarray(random.categorical(key(), logits.T, axis=0, shape=(DRAWS, len(logits))))
    assert (draws[:, 4:] == -1).all()
    counts = np.stack([np.bincount(column, minlength=4) for column in draws.T[:4]])
    exact = special.softmax(logits[:4].astype(float), -1)
    assert counts_fit(counts, DRAWS, exact)
    assert not counts_fit(counts, DRAWS, special.softmax(1.1 * logits[:4].astype(float), -1))


def test_without_replacement():
    p = np.array([0.5, 0.3, 0.2])
    logits = np.tile([*np.log(p), -INF], (DRAWS, 1))
    draws = np.asarray(random.categorical(key(), logits, shape=(4, DRAWS), replace=False))
    assert (np.sort(draws[:3], 0).T == [0, 1, 2]).all()
    assert (draws[3] == -1).all()
    pairs = list(itertools.permutations(range(3), 2))
    counts = [np.sum((draws[0] == i) & (draws[1] == j)) for i, j in pairs]
    assert counts_fit(counts, DRAWS, [p[i] * p[j] / (1 - p[i]) for i, j in pairs])
    assert not counts_fit(counts, DRAWS, [p[i] / 2 for i, _ in pairs])
