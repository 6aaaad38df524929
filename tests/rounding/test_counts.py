"""The best whole counts under nested ceilings, against trying them all."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from earmark._problem.rows import CAP, FEED, Rows
from earmark._rounding import counts


@pytest.mark.parametrize("seed", range(25))
def test_the_cut_finds_the_best_counts_within_its_reach(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(101, 201, 5).astype(float)  # so that the reach is two customers
    chains = [([0, 1, 2, 3, 4], 1.4), ([0, 1, 2], 1.15), ([3, 4], 1.1)]
    total, factor, role, chain = np.transpose(
        [
            (t, weight / size[t], side, k)
            for k, (members, ratio) in enumerate(chains)
            for side, weight in ((FEED, 150), (CAP, -150 * ratio))
            for t in members
        ]
    )
    ones = np.ones(len(total))
    matrix = sparse.csr_array((factor, (np.arange(len(total)), total.astype(int))))
    fields = (role.astype(np.int8), chain.astype(np.int64), ones, ones, 0 * ones)
    rows = Rows(matrix, 0 * ones, np.inf * ones, *fields)
    start = counts.settle(rows, np.round(size * rng.uniform(0.08, 0.12, 5)), -1)
    leaning = counts.Leaning(start, rng.normal(0, 0.02, 5), size)

    every = start + np.array(list(itertools.product(range(-2, 3), repeat=5)))
    shares = every / size
    kept = np.all(
        [shares[:, own].max(1) <= ratio * shares[:, own].min(1) + 1e-12 for own, ratio in chains], 0
    )
    earned = (every - start) @ leaning.prices - ((every - start) ** 2 / size).sum(axis=1) / 2
    found = counts.best_near(rows, start, rows.midway(start), leaning)
    (at,) = np.flatnonzero((every == found).all(axis=1))
    assert kept[at] and earned[at] == pytest.approx(earned[kept].max(), abs=1e-7)
