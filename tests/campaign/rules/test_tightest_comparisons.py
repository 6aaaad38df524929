"""Check the search for each segment's tightest comparison against a plain loop over all."""

import itertools

import numpy as np
import pytest

from earmark._campaign.rules.kinds.similarity.pairing import Pairing, RatioLevel
from earmark._campaign.rules.kinds.similarity.tightest import tightest_comparisons

SEGMENTS = 12
SLOTS = 2


def excess_by_comparison(pairing, values):
    """Return the excess of each compared `(a, b, slot)`, as docs/campaign.md defines it."""
    excess = {}
    for a, b in itertools.permutations(range(SEGMENTS), 2):
        if pairing.family[a] != pairing.family[b] or (pairing.ascending and a > b):
            continue
        agreed = [level.ratio for level in pairing.within if level.group[a] == level.group[b]]
        for slot in range(SLOTS):
            ratio = min(agreed, default=pairing.ratio[slot])
            excess[a, b, slot] = values[a, slot] - ratio * values[b, slot] - pairing.gap[slot]
    return excess


@pytest.mark.parametrize("needs_total", [False, True])
@pytest.mark.parametrize("seed", range(16))
def test_the_worst_comparison_of_each_segment_is_found(seed, needs_total):
    rng = np.random.default_rng(seed)
    family = np.unique(np.sort(rng.integers(3, size=SEGMENTS)), return_inverse=True)[1]
    level = RatioLevel(2 * family + rng.integers(2, size=SEGMENTS), rng.choice([1.1, 2.0]))
    pairing = Pairing(
        family=family,
        within=[level] if seed % 2 else [],
        ratio=np.array([1.2, 1.5]),
        gap=np.array([0.0, 0.1]),
        ascending=seed % 4 > 1,
    )
    values = rng.uniform(rng.choice([-1, 0]), 1, (SEGMENTS, SLOTS))
    expected = excess_by_comparison(pairing, values)

    comparisons, total = tightest_comparisons(pairing, values, np.zeros(values.shape), needs_total)
    found = dict(
        zip(
            zip(comparisons.a, comparisons.b, comparisons.slot, strict=True),
            comparisons.excess(values),
            strict=True,
        )
    )
    assert found == pytest.approx({comparison: expected[comparison] for comparison in found})
    for comparison, excess in expected.items():
        for end in (0, 1):
            same_end = [
                key for key in found if (key[end], key[2]) == (comparison[end], comparison[2])
            ]
            assert max(map(found.get, same_end)) >= excess - 1e-12
    if needs_total:
        assert total == pytest.approx(sum(max(excess, 0) for excess in expected.values()))
