"""Find the labels that formulas compare each stored column with.

A customer whose cell says "Y" or "opted out" is not caught by the test `lower(opt_out) = 'yes'`.
Callers use a `ComparedColumn` to refuse such cells. Nothing in this module changes a formula's
value.

A comparison is *whole* if the cell reaches it with at most its case and outer spaces changed. It
is *partial* if it sees a piece of the cell or a pattern, as `left(x, 1) = 'y'` and `x LIKE 'y%'`
do. Partial comparisons are usual on free text, so they count only in a column of yes and no.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from earmark._io.column_names import fold_name
from earmark._io.formulas import row_evaluator
from earmark._io.formulas.formula import Formula
from earmark._io.formulas.operations import OPERATIONS
from earmark._io.formulas.tree import COLUMN, CONSTANT, FormulaNode
from earmark._io.formulas.type_inference import alike_arguments
from earmark._io.labels.normal_forms import ANSWERS
from earmark._io.labels.single import LabelFinder, canonical_form, loose_form
from earmark._io.labels.spelling import Spelling
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.formatting import short_list

_EQUALITIES = {"=", "<>", "same", "in", "match", "nullif"}
_PATTERN_TESTS = {"regexp_like", "starts_with", "ends_with"}
_CASE_AND_SPACES = {"lower", "upper", "trim", "ltrim", "rtrim"}
_TEXT_FUNCTIONS = _CASE_AND_SPACES | {"left", "right", "substr", "split_part", "replace"}

# A column holds answers if it has one of these sets of loose forms, among few distinct labels.
_SIGNS_OF_ANSWERS = ({"yes"}, {"true"}, {"false"}, {"y", "n"}, {"y", "no"}, {"t", "f"})
_MAX_LABELS_AMONG_ANSWERS = 20
_MAX_EXAMPLES = 3  # labels that a message shows

_Item = TypeVar("_Item")


class _FunctionCall(NamedTuple):
    """A `_FunctionCall` is a function that a cell passes through, as its first argument."""

    operation: str
    constants: tuple[Any, ...] = ()  # the other arguments


class _LabelComparison(NamedTuple):
    """A `_LabelComparison` tests one column: it applies `calls`, and looks among `labels`."""

    calls: tuple[_FunctionCall, ...]  # innermost first
    labels: tuple[str, ...]  # empty if the last call is itself the test, as `starts_with` is
    ignores_spelling: bool = False  # whether the value is first matched to `labels` in any spelling

    @property
    def is_whole(self) -> bool:
        return all(call.operation in _CASE_AND_SPACES and not call.constants for call in self.calls)

    def matches(self, label: str) -> bool:
        value: Any = canonical_form(label)
        for call in self.calls:
            value = row_evaluator.apply(OPERATIONS[call.operation], [value, *call.constants])
        if not isinstance(value, str):
            return value is True
        if self.ignores_spelling:
            return _meaning(value) in map(_meaning, self.labels)
        return value in self.labels


@dataclass(frozen=True)
class _FormulaComparisons:
    """`_FormulaComparisons` are all the comparisons that one formula makes on one column."""

    comparisons: tuple[_LabelComparison, ...]
    labels: tuple[str, ...]  # the labels that the formula is known to look for

    @cached_property
    def _finder(self) -> LabelFinder:
        return LabelFinder(self.labels, Spelling(column=""))

    def misses(self, label: str) -> bool:
        if not self._finder.resembling(label):
            return False
        return not any(comparison.matches(label) for comparison in self.comparisons)

    def with_partial_matches(self, present: Collection[str]) -> "_FormulaComparisons":
        """Add to `labels` those that the partial comparisons match.

        The candidates are the labels `present` in the column, and the initials of yes, no, true and
        false. They are added only if the matches include a yes or a no, but not both.
        """
        partial = [each for each in self.comparisons if not each.is_whole]
        candidates = [*sorted(present), *"yYnNtTfF"]
        matched = [label for label in candidates if any(each.matches(label) for each in partial)]
        if len({"yes", "no"} & set(map(_meaning, matched))) != 1:
            return self
        return replace(self, labels=(*self.labels, *matched))


@dataclass(frozen=True)
class ComparedColumn:
    """A `ComparedColumn` is a stored column whose labels some formulas test."""

    column: str
    by_formula: tuple[_FormulaComparisons, ...]

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Return the labels that the formulas look for in the column."""
        return _distinct(label for each in self.by_formula for label in each.labels)

    def knowing(self, present: Collection[str]) -> "ComparedColumn":
        """Return the column with its partial comparisons counted too, if it holds yes and no.

        `present` are the distinct labels that the column is known to hold.
        """
        if not _are_answers(present):
            return self
        by_formula = tuple(each.with_partial_matches(present) for each in self.by_formula)
        return replace(self, by_formula=by_formula)

    def is_missed(self, label: str) -> bool:
        """Tell whether a formula looks for a label like this one, and yet does not match it."""
        return any(each.misses(label) for each in self.by_formula)


def compared_columns(formulas: Sequence[Formula]) -> list[ComparedColumn]:
    """List the stored columns whose labels the formulas test, also through earlier formulas."""
    earlier: dict[str, list[_Route]] = {}  # by folded name: how cells reach that computed column
    names: dict[str, str] = {}
    by_column = defaultdict[str, list[_FormulaComparisons]](list)
    for formula in formulas:
        found = defaultdict[str, list[_LabelComparison]](list)
        for column, comparison in _comparisons(formula.tree, earlier):
            names.setdefault(fold_name(column), column)
            found[fold_name(column)].append(comparison)
        for folded, comparisons in found.items():
            whole = [label for each in comparisons if each.is_whole for label in each.labels]
            by_column[folded].append(_FormulaComparisons(_distinct(comparisons), _distinct(whole)))
        earlier[fold_name(formula.name)] = list(_distinct(_routes(formula.tree, earlier)))
    return [ComparedColumn(names[folded], _distinct(each)) for folded, each in by_column.items()]


def missed_label_doubt(missed: Sequence[str], place: str, spelling: Spelling) -> DeferredError:
    return DeferredError(
        f"{place}: {short_list(map(repr, missed), _MAX_EXAMPLES)} looks like a label that a "
        "formula tests, but would escape that test. Correct the table, name this spelling in the "
        f"formula, or {spelling.advice_to_set('open')} if it is a label of its own"
    )


class _Route(NamedTuple):
    """A `_Route` is one way in which the cell of a stored column reaches a node of a formula."""

    column: str
    calls: tuple[_FunctionCall, ...] = ()  # innermost first
    # A direct route has no call between the node and the column that the formula names. Such a
    # column is matched to the formula's labels in any spelling.
    is_direct: bool = True

    def through(self, call: _FunctionCall) -> "_Route":
        return _Route(self.column, (*self.calls, call), is_direct=False)


def _comparisons(
    tree: FormulaNode, earlier: Mapping[str, list[_Route]]
) -> Iterator[tuple[str, _LabelComparison]]:
    """Yield each comparison with constant text in a formula, with the column that it tests."""
    for node in tree.walk():
        if node.operation in _EQUALITIES:
            yield from _equalities(node, earlier)
        elif node.operation in _PATTERN_TESTS:
            yield from _pattern_tests(node, earlier)


def _equalities(
    node: FormulaNode, earlier: Mapping[str, list[_Route]]
) -> Iterator[tuple[str, _LabelComparison]]:
    constants = (each.value for each in node.arguments if each.operation == CONSTANT)
    labels = tuple(value for value in constants if isinstance(value, str))
    for argument in node.arguments if labels else ():
        for route in _routes(argument, earlier):
            yield route.column, _LabelComparison(route.calls, labels, route.is_direct)


def _pattern_tests(
    node: FormulaNode, earlier: Mapping[str, list[_Route]]
) -> Iterator[tuple[str, _LabelComparison]]:
    subject, pattern = node.arguments
    if (constants := _constant_values([pattern])) is None:
        return
    like = _like_without_wildcards(pattern)
    for route in _routes(subject, earlier):
        tested = route.through(_FunctionCall(node.operation, constants))
        yield route.column, _LabelComparison(tested.calls, labels=())
        if like is not None:
            yield route.column, _LabelComparison(route.calls, labels=(like,))


def _like_without_wildcards(pattern: FormulaNode) -> str | None:
    """Return the text of a LIKE or ILIKE that names one whole label, and otherwise None."""
    for node in pattern.walk():
        if node.operation == "like as pattern":
            text = node.arguments[0].value
            return text if isinstance(text, str) and not {"%", "_"} & set(text) else None
    return None


def _routes(node: FormulaNode, earlier: Mapping[str, list[_Route]]) -> Iterator[_Route]:
    """Yield the ways in which the text of a stored cell can become the value of a node."""
    if node.value_type not in ("text", "any") or node.operation == CONSTANT:
        return
    if node.operation == COLUMN:
        column = node.value.column
        for route in earlier.get(fold_name(column), [_Route(column)]):
            yield route._replace(is_direct=bool(node.value.named))
    elif OPERATIONS[node.operation].result == "alike":
        for argument in alike_arguments(node):
            yield from _routes(argument, earlier)
    elif node.operation in _TEXT_FUNCTIONS:
        text, *others = node.arguments
        if (constants := _constant_values(others)) is not None:
            call = _FunctionCall(node.operation, constants)
            yield from (route.through(call) for route in _routes(text, earlier))


def _constant_values(nodes: Sequence[FormulaNode]) -> tuple[Any, ...] | None:
    """Evaluate nodes that read no column. Return None if one of them does."""
    if any(each.operation == COLUMN for node in nodes for each in node.walk()):
        return None
    return tuple(row_evaluator.evaluate(node, read=lambda _: None) for node in nodes)


def _meaning(label: str) -> str:
    """Return what all spellings of a label share. For "Y", "true" and "1" that is "yes"."""
    form = loose_form(label)
    return ANSWERS.get(form, form)


def _are_answers(labels: Collection[str]) -> bool:
    if len(labels) > _MAX_LABELS_AMONG_ANSWERS:
        return False
    forms = set(map(loose_form, labels))
    return any(sign <= forms for sign in _SIGNS_OF_ANSWERS)


def _distinct(items: Iterable[_Item]) -> tuple[_Item, ...]:
    return tuple(dict.fromkeys(items))
