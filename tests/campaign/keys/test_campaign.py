"""Test that keys which do not go together are refused before any table is opened."""

import pytest
from pydantic import TypeAdapter, ValidationError

from earmark import Campaign, InputError
from earmark._campaign.rules.registry import KINDS

BOTH = {"actions": ["a", "b"], "value": 1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"actions": []}, "empty"),
        ({"scores": "s.csv"}, "need an `id`"),
        ({"history": "h.csv"}, "`history` needs an `id`"),
        ({"locks": "l.csv"}, "`locks` needs an `id`"),
        ({"holdout": "10%", "seed": 1}, "so give an `id`"),
        ({"holdout": "10%", "id": "id"}, "needs a `seed`"),
        ({"holdout_by": "home"}, "`holdout_by` needs a `holdout`"),
        ({"day": "day"}, "names a column of the `catalog`"),
        ({"locks": "l.csv", "id": "id", "personalize_by": "zip"}, "`locks` does not go with"),
        ({"bundle": [BOTH, BOTH | {"name": "again"}]}, "given twice"),
        ({"bundle": BOTH | {"value": {"a": 1}}}, "a column or a number"),
        ({"volume": [{"name": "cap", "max": 1}] * 2}, "two rules are named 'cap'"),
    ],
)
def test_keys_that_do_not_go_together(keys, message):
    with pytest.raises(InputError, match=message):
        Campaign(**{"customers": "c.csv", "actions": ["a", "b"], "maximize": "p"} | keys)


def accepts(kind, key, value):
    """Say whether a kind of rule takes a value for a key, whatever its other keys lack."""
    try:
        TypeAdapter(kind.model_fields[key].rebuild_annotation()).validate_python(value)
    except ValidationError:
        return False
    return True


@pytest.mark.parametrize("kind", KINDS)
def test_each_key_that_takes_a_table_is_declared_to_name_actions_or_columns(kind):
    keys = set(kind.model_fields) - set(kind.table_keys)
    takes_a_table = {key for key in keys if accepts(kind, key, {"a": 1})}
    declared = {*kind.by_action_keys, *kind.column_keys, *kind.selection_keys}
    assert set(kind.by_action_keys) <= takes_a_table <= declared


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"maximize": ["p", {"c": 1}]}, "`maximize`"),
        ({"bundle": BOTH | {"actions": ["a", "c"]}}, "bundle 1: `actions`"),
        *(
            ({kind.kind: {key: value}}, f"{kind.kind} 1: `{key}`")
            for kind in KINDS
            for keys, value in [(kind.selection_keys, ["c"]), (kind.by_action_keys, {"c": 1})]
            for key in keys
        ),
    ],
)
def test_an_unknown_action_is_named_in_every_key(keys, place):
    with pytest.raises(InputError, match=f"{place}: unknown action 'c'"):
        Campaign(**{"customers": "c.csv", "actions": ["a", "b"], "maximize": "p"} | keys)
