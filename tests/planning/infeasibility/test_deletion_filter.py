"""The deletion filter, on rules whose clashes are given as sets."""

import numpy as np
import pytest

from earmark._planning.infeasibility.deletion_filter import narrowed_subsets


@pytest.mark.parametrize("seed", range(20))
def test_every_subset_is_infeasible_and_the_last_is_irreducible(seed):
    rng = np.random.default_rng(seed)
    clashes = [set(rng.choice(30, rng.integers(1, 9), replace=False).tolist()) for _ in range(3)]

    def is_infeasible(rules):
        return any(clash <= set(rules) for clash in clashes)

    subsets = list(
        narrowed_subsets(range(30), lambda rules: rules if is_infeasible(rules) else None)
    )
    assert subsets[0] == list(range(30)) and all(map(is_infeasible, subsets))
    assert not any(is_infeasible(set(subsets[-1]) - {rule}) for rule in subsets[-1])


def test_rules_that_a_proof_does_not_use_are_dropped_untested():
    tested = []

    def infeasible_part(rules):
        tested.append(rules)
        return [900, 950] if {900, 950} <= set(rules) else None

    *_, subset = narrowed_subsets(range(1000), infeasible_part)
    assert subset == [900, 950] and tested[1:] == [[950], [900]]
