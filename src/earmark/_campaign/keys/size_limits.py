"""Check the limits on the size of a campaign's keys, before any key is validated."""

from collections.abc import Iterable, Mapping
from typing import Any

from earmark._campaign.rules.registry import KINDS
from earmark._runtime import limits
from earmark._runtime.errors import InputError
from earmark._runtime.validation import StrictModel, as_items

_CONTAINERS = (Mapping, list, tuple)
_COLUMN_KEYS = ("spelling", "holdout_where")  # the campaign's own keys that name several columns


def refuse_oversized(keys: Mapping[str, Any]) -> None:
    """Refuse a campaign with too many rules, objectives, bundles or names."""
    rules = [(kind, rule) for kind in KINDS for rule in as_items(keys.get(kind.kind, []))]
    limits.require_at_most(
        len(rules),
        limits.RULES,
        what="the campaign has too many rules",
        advice="one rule with `per`, and a table of `bounds`, can stand for many",
    )
    for key in ("maximize", "minimize"):
        limits.require_at_most(
            len(as_items(keys.get(key))),
            limits.OBJECTIVES,
            what=f"`{key}` lists too many objectives",
            advice="put the ranks in one column, and list that first",
        )
    limits.require_at_most(
        len(as_items(keys.get("bundle", []))),
        limits.OPTIONS,
        what="the campaign has too many bundles",
        advice="list only those that can pay",
    )
    _refuse_many_names(keys, _COLUMN_KEYS)
    for kind, rule in rules:
        if isinstance(rule, Mapping | StrictModel):
            _refuse_many_names(dict(rule), kind.column_keys)


def _refuse_many_names(block: Mapping[str, Any], column_keys: Iterable[str]) -> None:
    """Refuse a campaign or a rule, given as `block`, with too many keys or named columns."""
    limits.require_at_most(
        len(block), limits.NAMES, "there are too many keys", "most must be misplaced"
    )
    for key in column_keys:
        if isinstance(columns := block.get(key), _CONTAINERS):
            advice = "name only those that it needs"
            limits.require_at_most(
                len(columns), limits.NAMES, f"`{key}` names too many columns", advice
            )


def refuse_deep_nesting(keys: Mapping[str, Any], file: str) -> None:
    """Refuse a file's keys if code that walks them could run out of stack."""
    for key, value in keys.items():
        level = [value]
        for _ in range(limits.NESTING):
            level = [item for each in level for item in _items_of(each)]
        if any(isinstance(each, _CONTAINERS) for each in level):
            raise too_deep(f"{file}: `{key}`")


def too_deep(what: str) -> InputError:
    return InputError(
        f"{what} nests lists, tables or dotted keys past the limit of {limits.NESTING} levels"
    )


def _items_of(value: Any) -> Iterable[Any]:
    if isinstance(value, Mapping):
        return value.values()
    return value if isinstance(value, list | tuple) else ()
