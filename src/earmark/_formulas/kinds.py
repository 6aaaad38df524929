"""How each column must be read, told from its place in the expression.

A text file has no types. To go by the data would read a few rows otherwise than a million.
"""

import datetime
from collections.abc import Iterator
from typing import NamedTuple

from earmark._formulas.tree import CASTS, COLUMN, CONSTANT, SIGNATURES, BadFormula, Kind, Node

_KIND_OF_CONSTANT: dict[type, Kind] = {
    float: "number",
    str: "text",
    bool: "yes or no",
    datetime.date: "date",
}
_IN_WORDS: dict[Kind, str] = {"number": "a number", "date": "a date"}


class Input(NamedTuple):
    column: str
    kind: Kind
    named: tuple[str, ...] = ()  # the labels that it is compared with


def inputs_of(tree: Node) -> list[Input]:
    merged: dict[str, Input] = {}
    for use in _uses(tree, wanted="any", named=()):
        before = merged.get(use.column, use)
        if "any" not in (before.kind, use.kind) and before.kind != use.kind:
            raise BadFormula(
                f"it takes {use.column!r} as {_words(before.kind)} and as {_words(use.kind)}"
            )
        merged[use.column] = Input(
            column=use.column,
            kind=use.kind if before.kind == "any" else before.kind,
            named=tuple(dict.fromkeys([*before.named, *use.named])),
        )
    return list(merged.values())


def _uses(node: Node, wanted: Kind, named: tuple[str, ...]) -> Iterator[Input]:
    if node.operation == COLUMN:
        yield Input(str(node.value), wanted, named)
    if not node.arguments:
        return
    signature = SIGNATURES[node.operation]
    alike = _alike_arguments(node)
    passes_on = signature.result == "alike"  # its value is one of those arguments
    shared = _first_known(*map(_kind_of, alike), wanted if passes_on else "any", signature.usually)
    if not passes_on or node.operation == "nullif":
        named = tuple(str(each.value) for each in alike if _is_text_constant(each))
    for argument, kind in _with_kinds(node):
        its_kind = shared if kind == "alike" else kind
        if node.operation not in CASTS:
            _require(its_kind, argument)
        yield from _uses(argument, its_kind, named if kind == "alike" else ())


def _kind_of(node: Node) -> Kind:
    if node.operation == COLUMN:
        return "any"
    if node.operation == CONSTANT:
        return _KIND_OF_CONSTANT.get(type(node.value), "any")
    result = SIGNATURES[node.operation].result
    return _first_known(*map(_kind_of, _alike_arguments(node))) if result == "alike" else result


def _require(wanted: Kind, node: Node) -> None:
    kind = _kind_of(node)
    counts_as_number = (kind, wanted) == ("yes or no", "number")
    if "any" in (kind, wanted) or kind == wanted or counts_as_number:
        return
    what = f"{_words(kind)} ({node.value})" if node.operation == CONSTANT else _words(kind)
    hint = "; for the days between two dates, use date_diff('day', a, b)" if kind == "date" else ""
    raise BadFormula(f"it has {what} where {_words(wanted)} belongs{hint}")


def _with_kinds(node: Node) -> Iterator[tuple[Node, Kind]]:
    kinds = SIGNATURES[node.operation].arguments
    if node.operation == "if":
        kinds *= len(node.arguments) // 2 or 1
    for position, argument in enumerate(node.arguments):
        yield argument, kinds[min(position, len(kinds) - 1)]


def _alike_arguments(node: Node) -> list[Node]:
    return [argument for argument, kind in _with_kinds(node) if kind == "alike"]


def _first_known(*kinds: Kind) -> Kind:
    return next((kind for kind in kinds if kind != "any"), "any")


def _is_text_constant(node: Node) -> bool:
    return node.operation == CONSTANT and isinstance(node.value, str)


def _words(kind: Kind) -> str:
    return _IN_WORDS.get(kind, kind)
