"""One computed column."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from earmark._base.errors import InputError
from earmark._formulas.kinds import Input, inputs_of
from earmark._formulas.tree import CONSTANT, BadFormula, Node, Value
from earmark._tables.columns import fold

ACTION = "{action}"


@dataclass(frozen=True)
class Formula:
    name: str
    text: str  # as it was written
    sql: str
    tree: Node
    inputs: Sequence[Input]  # by the names that `sql` and `tree` have
    action: str = ACTION  # the one that it is for, if it is repeated for each
    constants: Mapping[str, Value] = field(default_factory=dict)  # that action's, by input

    @property
    def is_repeated(self) -> bool:
        return ACTION in self.name

    @property
    def read_inputs(self) -> list[Input]:
        """By the names that the tables have."""
        return [self.in_tables(each) for each in self.inputs if each.column not in self.constants]

    def in_tables(self, written: Input) -> Input:
        named = tuple(label.replace(ACTION, self.action) for label in written.named)
        return Input(written.column.replace(ACTION, self.action), written.kind, named)

    def for_action(self, action: str) -> "Formula":
        """Its inputs keep their names, so that no action's name becomes a part of the SQL."""
        return replace(
            self,
            name=self.name.replace(ACTION, action),
            tree=_with_action(self.tree, action),
            action=action,
        )

    def fault(self, why: str) -> InputError:
        return InputError(f"`columns`: {self.name} = {self.text!r}: {why}")


@lru_cache
def formula_of(name: str, text: str) -> Formula:
    """Raises ValueError, as a key's check does."""
    from earmark._formulas.parsing import parse  # sqlglot takes a while to import

    try:
        if ACTION in text and ACTION not in name:
            raise BadFormula(f'it differs by action, so name it "{name}_{ACTION}"')
        sql, tree = parse(text)
        return Formula(name, text, sql, tree, inputs_of(tree))
    except BadFormula as fault:
        raise ValueError(f"{name} = {text!r}: {fault}") from None
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply; split it into several") from None


def needed_for(columns: Iterable[str], formulas: Sequence[Formula]) -> list[Formula]:
    """Those that give these columns, and those that they read in turn, in their order."""
    wanted = set(map(fold, columns))
    needed = []
    for formula in reversed(formulas):
        if fold(formula.name) in wanted:
            needed.append(formula)
            wanted.update(fold(each.column) for each in formula.read_inputs)
    return needed[::-1]


def stored_columns(columns: Iterable[str], formulas: Sequence[Formula]) -> list[str]:
    """These columns, with each computed one replaced by what it is computed from."""
    columns = list(columns)
    needed = needed_for(columns, formulas)
    computed = {fold(formula.name) for formula in needed}
    columns += [each.column for formula in needed for each in formula.read_inputs]
    return [name for name in dict.fromkeys(columns) if fold(name) not in computed]


def _with_action(node: Node, action: str) -> Node:
    if node.operation == CONSTANT and isinstance(node.value, str):
        return node._replace(value=node.value.replace(ACTION, action))
    return node._replace(arguments=tuple(_with_action(each, action) for each in node.arguments))
