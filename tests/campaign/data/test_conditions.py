"""A condition is put into words that mean what it tests."""

import pytest

from earmark._campaign.data.customers.conditions import describe_conditions

RANGE_AND_ITEM = {"from": 1, "has": ["a"]}


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        (RANGE_AND_ITEM, "x is from 1 and has a"),
        ({"not": ["a", "b"]}, "x is not a or b"),
        ({"not": {"has": ["a"]}}, "x lacks a"),
        ({"not": {"not": ["a"]}}, "x is a"),
        ({"not": {"not": {"has": ["a"]}}}, "x has a"),
        ({"not": RANGE_AND_ITEM}, "x (is not from 1 or lacks a)"),
        ({"to": 9, "not": {"from": 3, "not": [5]}}, "x is up to 9 and (is not from 3 or is 5)"),
        ({"not": {"to": 9, "not": RANGE_AND_ITEM}}, "x (is not up to 9 or (is from 1 and has a))"),
    ],
)
def test_a_nested_not_is_worded_by_de_morgans_laws(condition, words):
    assert describe_conditions({"x": condition}) == words
