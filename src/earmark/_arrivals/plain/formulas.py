"""One customer's computed columns, for the usual operations. Any other needs Polars."""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from earmark._arrivals.plain.values import Fields, NeedsTables, label_of, number_of
from earmark._data.actions import Actions
from earmark._data.pair_formulas import by_action
from earmark._formulas.formula import Formula
from earmark._formulas.kinds import Input
from earmark._formulas.tree import COLUMN, CONSTANT, Node, Value
from earmark._tables.identity import ANSWERS
from earmark._tables.identity_of_one import key_of, outline_of
from earmark._tables.numbers import BLANKS, YES_NO

_Operation = Callable[..., Any]

# A blank among their arguments gives a blank.
_STRICT: dict[str, _Operation] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "exp": math.exp,
    "ln": math.log,
    "sqrt": math.sqrt,
    "pow": math.pow,
    "power": math.pow,
    "floor": math.floor,
    "ceil": math.ceil,
    "not": operator.not_,
    "eq": operator.eq,
    "neq": operator.ne,
    "gt": operator.gt,
    "gte": operator.ge,
    "lt": operator.lt,
    "lte": operator.le,
    "mod": math.fmod,
    "left": lambda text, count: text[: int(count)],
    "right": lambda text, count: text[-int(count) :] if count else "",
    "length": len,
    "starts_with": str.startswith,
    "ends_with": str.endswith,
    "lower": str.lower,
    "upper": str.upper,
    "dpipe": operator.concat,
}


def _known(values: Sequence[Value]) -> list[Any]:
    return [value for value in values if value is not None]


def _all(*answers: bool | None) -> bool | None:
    if False in answers:
        return False
    return None if None in answers else True


def _any(*answers: bool | None) -> bool | None:
    if True in answers:
        return True
    return None if None in answers else False


def _strictly(operation: str, *values: Value) -> Any:
    return None if None in values else _STRICT[operation](*values)


def _between(value: Value, low: Value, high: Value) -> bool | None:
    return _all(_strictly("gte", value, low), _strictly("lte", value, high))


_WITH_BLANKS: dict[str, _Operation] = {
    "coalesce": lambda *values: next(iter(_known(values)), None),
    "ifnull": lambda value, default: default if value is None else value,
    "nullif": lambda value, other: None if value == other else value,
    "greatest": lambda *values: max(_known(values), default=None),
    "least": lambda *values: min(_known(values), default=None),
    "concat": lambda *texts: "".join(_known(texts)),
    "is": operator.eq,
    "and": _all,
    "or": _any,
    "in": lambda value, *others: _any(*(_strictly("eq", value, other) for other in others)),
    "between": _between,
}


class FormulasReader:
    def __init__(self, formulas: Sequence[Formula], actions: Actions) -> None:
        self._formulas = [(formula, _inputs_by_name(formula)) for formula in formulas]
        self._action_column = actions.column
        self._from_catalog = {
            each: dict(zip(actions.names, by_action(actions, each), strict=True))
            for formula in formulas
            for each in formula.read_inputs
            if actions.has(each.column)
        }

    def added(
        self, fields: Mapping[str, Any], scores: dict[str, list[Any]] | None
    ) -> tuple[Mapping[str, Any], dict[str, list[Any]] | None]:
        """The customer's fields and the columns of their long scores, with the computed ones."""
        if not self._formulas:
            return fields, scores
        customer = Fields(dict(fields))
        long = Fields(dict(scores or {}))
        for formula, inputs in self._formulas:
            is_by_row = any(
                each.column in long or each in self._from_catalog for each in inputs.values()
            )
            if not is_by_row:
                row = {name: _read(customer[each.column], each) for name, each in inputs.items()}
                customer.add(formula.name, _computed(formula, row))
            else:
                rows = self._rows(inputs, customer, long)
                long.add(formula.name, [_computed(formula, row) for row in rows])
        return customer.values, None if scores is None else dict(long.values)

    def _rows(
        self, inputs: Mapping[str, Input], customer: Fields, long: Fields
    ) -> Iterator[dict[str, Value]]:
        for row, action in enumerate(map(label_of, long[self._action_column])):
            values = {}
            for name, each in inputs.items():
                if (by_name := self._from_catalog.get(each)) is not None:
                    if action not in by_name:
                        raise NeedsTables
                    values[name] = by_name[action]
                elif each.column in long:
                    values[name] = _read(long[each.column][row], each)
                else:
                    values[name] = _read(customer[each.column], each)
            yield values


def _inputs_by_name(formula: Formula) -> dict[str, Input]:
    """By the name in its tree."""
    read = [each for each in formula.inputs if each.column not in formula.constants]
    return {each.column: formula.in_tables(each) for each in read}


def _read(given: Any, wanted: Input) -> Value:
    """As `read_input` does."""
    if wanted.kind == "date":
        raise NeedsTables
    if wanted.kind == "text":
        return _label(given, wanted.named)
    if isinstance(given, str):
        word = given.strip().lower()
        if word in BLANKS:
            return None
        if wanted.kind == "any":
            return given
        given = YES_NO.get(word, given)
    if wanted.kind == "any" and isinstance(given, int):  # perhaps an id, which no float holds
        return label_of(given)
    if math.isnan(number := number_of(given)):
        return None
    return number != 0 if wanted.kind == "yes or no" else number


def _label(given: Any, named: Sequence[str]) -> str | None:
    if (label := label_of(given)) is None or label in named:
        return label
    if _likeness(label) in map(_likeness, named):
        raise NeedsTables
    return key_of(label)


def _likeness(label: str) -> str:
    outline = outline_of(label)
    return ANSWERS.get(outline, outline)


def _computed(formula: Formula, row: dict[str, Value]) -> Value:
    with suppress(ArithmeticError, ValueError, TypeError):
        value = _evaluated(formula.tree, {**row, **formula.constants})
        if not isinstance(value, float) or math.isfinite(value):
            return value
    raise NeedsTables  # which will say what is wrong


def _evaluated(node: Node, row: Mapping[Any, Value]) -> Any:
    operation = node.operation
    if operation == COLUMN:
        return row[node.value]
    if operation == CONSTANT:
        return node.value
    if operation == "if":
        *branches, otherwise = node.arguments
        for test, then in zip(branches[::2], branches[1::2], strict=True):
            if _evaluated(test, row):
                return _evaluated(then, row)
        return _evaluated(otherwise, row)
    values = [_evaluated(argument, row) for argument in node.arguments]
    if operation in _STRICT:
        return _strictly(operation, *values)
    if operation not in _WITH_BLANKS:
        raise NeedsTables
    return _WITH_BLANKS[operation](*values)
