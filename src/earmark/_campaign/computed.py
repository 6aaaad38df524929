"""A campaign's computed columns, each on the table where its inputs meet."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from earmark._base.errors import did_you_mean
from earmark._campaign.model import Campaign
from earmark._data.actions import Actions
from earmark._data.pair_formulas import by_action
from earmark._data.parts import Part, cut, load
from earmark._engine.spread import add_up
from earmark._formulas.evaluation import find_named, with_computed
from earmark._formulas.formula import ACTION, Formula, formula_of
from earmark._tables.columns import find_column, fold
from earmark._tables.read import AnyTable, settled
from earmark._tables.table import Table

# "pairs" are the rows of long scores, once each is joined to its customer and its action.
Home = Literal["catalog", "customers", "scores", "pairs"]


class Placed(NamedTuple):
    customers: list[Formula]
    scores: list[Formula]
    pairs: list[Formula]

    def only(self, needed: Sequence[Formula]) -> "Placed":
        names = {formula.name for formula in needed}
        return Placed(*([each for each in formulas if each.name in names] for formulas in self))


def with_catalog_formulas(campaign: Campaign, catalog: Table, warnings: list[str]) -> Table:
    """With those that read nothing else."""
    for formula in _as_written(campaign):
        is_its_own = all(catalog.has(each.column) for each in formula.inputs)
        if formula.inputs and is_its_own and not formula.is_repeated:
            _refuse_taken_name(formula, [catalog])
            catalog = with_computed(ready_for([formula], catalog, warnings), [formula])
    return catalog


def other_formulas(campaign: Campaign, actions: Actions) -> list[Formula]:
    """Those that the catalog does not hold, each repeated one once for each action."""
    in_catalog = frozenset() if actions.catalog is None else actions.catalog.computed
    formulas: list[Formula] = []
    for formula in _as_written(campaign):
        if formula.is_repeated:
            formulas.extend(_for_each_action(formula, actions))
        elif formula.name not in in_catalog:
            formulas.append(formula)
    return formulas


def _as_written(campaign: Campaign) -> list[Formula]:
    return [formula_of(name, text) for name, text in campaign.columns.items()]


def _for_each_action(formula: Formula, actions: Actions) -> Iterator[Formula]:
    from_catalog = [each for each in formula.inputs if actions.has(each.column)]
    for row, action in enumerate(actions.names):
        its_own = formula.for_action(action)
        constants = {
            each.column: by_action(actions, its_own.in_tables(each))[row] for each in from_catalog
        }
        yield replace(its_own, constants=constants)


def place(
    formulas: Sequence[Formula],
    campaign: Campaign,
    actions: Actions,
    customers: Part | None,
    scores: Part | None,
) -> Placed:
    present: dict[Home, Part | None] = {
        "catalog": actions.catalog,
        "customers": customers,
        "scores": scores,
    }
    tables = {home: table for home, table in present.items() if table is not None}
    joining = {fold(name) for name in (campaign.id, actions.column) if name}
    for formula in _as_written(campaign):
        if actions.catalog is not None and formula.name in actions.catalog.computed:
            _refuse_taken_name(formula, [customers, scores])
        for each in formula.inputs:
            if fold(each.column) not in joining:
                _refuse_twin(formula, each.column, tables)

    placed = Placed(customers=[], scores=[], pairs=[])
    computed: dict[str, Home] = {}
    for formula in formulas:
        _refuse_taken_name(formula, list(tables.values()))
        if fold(formula.name) in computed:
            raise formula.fault("an earlier entry has that name")
        homes = {
            computed.get(fold(each.column)) or _holder(formula, each.column, tables)
            for each in formula.read_inputs
        }
        home = computed[fold(formula.name)] = _meeting_place(formula, homes, tables)
        getattr(placed, home).append(formula)
    return placed


def _holder(formula: Formula, column: str, tables: Mapping[Home, Part]) -> Home:
    for home, table in tables.items():
        if find_column(column, table.header, table.name):
            return home
    names = " or ".join(table.name for table in tables.values())
    hint = did_you_mean(column, [name for table in tables.values() for name in table.header])
    raise formula.fault(f"there is no column {column!r} in {names}, or before it; {hint}")


def _meeting_place(formula: Formula, homes: set[Home], tables: Mapping[Home, Part]) -> Home:
    if homes <= {"customers"} and "customers" in tables:
        return "customers"
    if "scores" not in tables:
        raise formula.fault(
            "it reads both the customers and the catalog, so it differs by action; name it "
            f'"{formula.name}_{ACTION}"'
        )
    if formula.action != ACTION:
        raise formula.fault("long scores have a row for each action, so leave out {action}")
    return "scores" if homes <= {"scores"} else "pairs"


def _refuse_taken_name(formula: Formula, tables: Sequence[Part | None]) -> None:
    for table in tables:
        if table is not None and (taken := find_column(formula.name, table.header, table.name)):
            raise formula.fault(f"{table.name} has a column {taken!r} already; use another name")


def _refuse_twin(formula: Formula, column: str, tables: Mapping[Home, Part]) -> None:
    holders = [each.name for each in tables.values() if find_column(column, each.header, each.name)]
    if len(holders) > 1:
        raise formula.fault(
            f"the column {column!r} is in both {holders[0]} and {holders[1]}; rename or drop one"
        )


def ready_for(formulas: Sequence[Formula], table: AnyTable, warnings: list[str]) -> AnyTable:
    """With all that must be decided once for a column that they read, and each guess reported."""
    inputs = [
        each
        for each in dict.fromkeys(each for formula in formulas for each in formula.read_inputs)
        if find_column(each.column, table.header, table.name)
    ]
    for each in inputs:
        if each.named:
            parts = (load(part, [each.column]) for part in cut(table, numbers_per_row=1))
            matches = add_up([find_named(part, each).matches for part in parts])
            place = f"{table.name}, column {each.column!r}"
            warnings.extend(matches.warnings(place, table.style.spelling(each.column)))
    return settled(
        table,
        numbers=[each.column for each in inputs if each.kind in ("number", "yes or no")],
        dates=[each.column for each in inputs if each.kind == "date"],
    )
