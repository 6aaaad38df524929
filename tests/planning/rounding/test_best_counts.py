"""The minimum cut finds the same whole counts under nested chains as trying them all."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from earmark._optimizer.problem.rows import LOWER, UPPER, Rows
from earmark._planning.rounding import best_counts, whole_counts
from earmark._planning.settings.rounding import TargetSettings

CHAINS = [([0, 1, 2, 3, 4], 1.4), ([0, 1, 2], 1.15), ([3, 4], 1.1)]  # segments, and their ratio


def chain_rows(size):
    """Return chains in which no segment's share of contacts is over `ratio` times another's."""
    total, factor, role, chain = np.transpose(
        [
            (segment, weight / size[segment], side, number)
            for number, (segments, ratio) in enumerate(CHAINS)
            for side, weight in ((LOWER, 150), (UPPER, -150 * ratio))
            for segment in segments
        ]
    )
    count = len(total)
    return Rows(
        matrix=sparse.csr_array((factor, (np.arange(count), total.astype(int)))),
        rhs=np.zeros(count),
        penalty=np.full(count, np.inf),
        role=role.astype(np.int8),
        chain=chain.astype(np.int64),
        customers=np.ones(count),
        min_scale=np.ones(count),
    )


def keep_the_chains(shares):
    kept = np.ones(len(shares), bool)
    for segments, ratio in CHAINS:
        kept &= shares[:, segments].max(axis=1) <= ratio * shares[:, segments].min(axis=1) + 1e-12
    return kept


@pytest.mark.parametrize("seed", range(25))
def test_the_cut_finds_the_best_counts_within_its_reach(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(101, 201, 5).astype(float)  # so that the reach is two customers
    rows = chain_rows(size)
    start = whole_counts.feasible_counts(
        rows, np.round(size * rng.uniform(0.08, 0.12, 5)), whole_counts.FROM_BELOW, TargetSettings()
    )
    profit = best_counts.CountProfit(start, rng.normal(0, 0.02, 5), size)

    moves = np.array(list(itertools.product(range(-2, 3), repeat=5)))
    kept = keep_the_chains((start + moves) / size)
    earned = moves @ profit.duals - (moves**2 / size).sum(axis=1) / 2

    best = best_counts.best_counts_near(
        rows, start, rows.mid_separators(start), profit, TargetSettings()
    )
    [chosen] = np.flatnonzero((start + moves == best).all(axis=1))
    assert kept[chosen]
    assert earned[chosen] == pytest.approx(earned[kept].max(), abs=1e-7)
