"""Test taking and joining shards against plain lists of each unit's data."""

import numpy as np
import pytest

from earmark._optimizer.problem.shard import NO_INDEX, Shard
from earmark._runtime.arrays import lengths_to_indptr

UNITS = 30


def random_shard(kind):
    rng = np.random.default_rng(0)

    def ragged(rows, shortest):
        return lengths_to_indptr(rng.integers(shortest, 4, rows))

    member_indptr = ragged(UNITS, 1) if kind == "households" else NO_INDEX
    customers = member_indptr[-1] if kind == "households" else UNITS
    indptr = ragged(customers, 0)
    term_indptr = ragged(indptr[-1], 1) if kind == "groups" else NO_INDEX
    terms = term_indptr[-1] if kind == "groups" else indptr[-1]
    past_indptr = ragged(customers, 0) if kind == "households" else NO_INDEX
    return Shard(
        indptr=indptr,
        option=rng.integers(9, size=indptr[-1], dtype=np.int16),
        profit=rng.random(indptr[-1]),
        amounts=rng.random((2, terms)),
        min_options=rng.integers(9, size=customers, dtype=np.int16),
        max_options=rng.integers(9, size=customers, dtype=np.int16),
        customer_hash=rng.integers(2**64, size=customers, dtype=np.uint64),
        input_row=rng.permutation(customers),
        cells=rng.integers(9, size=(2, customers), dtype=np.int32),
        finest_cell=rng.integers(9, size=customers, dtype=np.int32),
        bins=rng.integers(9, size=(3, terms), dtype=np.uint32),
        amount_row=np.array([-1, 0, 1]),
        max_unit_pairs=9,
        member_indptr=member_indptr,
        term_indptr=term_indptr,
        group_size=rng.random(UNITS if kind == "groups" else 0),
        past_indptr=past_indptr,
        past_tag=rng.integers(9, size=past_indptr.max(initial=0), dtype=np.int32),
    )


def as_lists(shard):
    """List all that the shard says about each unit."""

    def items(indptr, row, otherwise):
        return range(indptr[row], indptr[row + 1]) if len(indptr) else otherwise

    def of_pair(pair):
        terms = list(items(shard.term_indptr, pair, [pair]))
        by_term = shard.amounts[:, terms].tolist(), shard.bins[:, terms].tolist()
        return shard.option[pair], shard.profit[pair], by_term

    def of_customer(customer):
        names = ["min_options", "max_options", "customer_hash", "input_row", "finest_cell", "cells"]
        return (
            [getattr(shard, name)[..., customer].tolist() for name in names],
            shard.group_size[customer : customer + 1].tolist(),
            [shard.past_tag[contact] for contact in items(shard.past_indptr, customer, [])],
            [of_pair(pair) for pair in items(shard.indptr, customer, [])],
        )

    members = (items(shard.member_indptr, unit, [unit]) for unit in range(shard.units))
    return [list(map(of_customer, customers)) for customers in members]


@pytest.mark.parametrize("kind", ["customers", "households", "groups"])
def test_taken_and_joined_units_keep_all_their_data(kind):
    shard = random_shard(kind)
    choices = [np.array([7, 2, 29, 7, 0]), np.arange(0), np.arange(UNITS)[::3]]
    joined = Shard.concat([shard.take(units) for units in choices])
    by_unit = as_lists(shard)
    assert as_lists(joined) == [by_unit[unit] for unit in np.concatenate(choices)]
