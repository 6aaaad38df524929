"""Match a campaign's history to its customers and actions, and check what the rules need of it.

The rows are matched on the engine. A *type of contact* stands for the rows that agree in all
columns that the rules read, and the checks in this process look only at those types.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.actions.contact_types import (
    ContactTypes,
    TypeColumns,
    find_contact_types,
)
from earmark._campaign.data.actions.history import (
    MatchedHistory,
    PartHistory,
    address_to_housemates,
    contacts_of_held_out,
    contacts_of_strangers,
    own_contacts,
)
from earmark._campaign.data.actions.history_labels import could_hold_days, in_catalog_terms
from earmark._campaign.data.actions.strangers import Strangers
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.households import find_households
from earmark._campaign.data.customers.joins import Join
from earmark._campaign.data.customers.parts import Part, load_part, split_into_parts
from earmark._campaign.data.customers.segments import could_be_covered
from earmark._campaign.dataset.population import Population
from earmark._campaign.inputs.inputs import Inputs
from earmark._campaign.rules.binding.history import amount_columns
from earmark._campaign.rules.rule import Rule
from earmark._io.column_names import find_columns
from earmark._io.inference import with_inferred_formats
from earmark._io.labels.text import to_labels
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Bools, Ints, first_true
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.engines.sharded import Sharded

_NUMBERS_PER_ROW = 8  # A history row takes the memory of about this many numbers while it is sent.


@dataclass(frozen=True)
class _MatchedRows:
    """`_MatchedRows` say whom each row of the history is about. Each array is by part."""

    table: Part
    parts: Sharded[Part]
    customer: Sharded[Ints]  # (rows,) the customer's input row, or -1 for someone else
    # This maps the number of a grid of households to each row's cell in it. A row has -1 if it has
    # a customer, or matches no household. A grid is left out if the history lacks one of its
    # columns, or if every row has a customer.
    household: Mapping[int, Sharded[Ints]]
    is_matched: Sharded[Bools]  # (rows,) whether the row has a customer or a household


def read_history(
    inputs: Inputs,
    population: Population,
    rules: Mapping[str, Rule],
    grids: Mapping[str, Sequence[Grid]],
    warnings: list[str],
    joins: list[Join],
) -> MatchedHistory | None:
    """Match the history's rows to customers, households and actions. `grids` is by rule name."""
    if inputs.history is None:
        return None
    actions = inputs.actions
    rules = {name: rule for name, rule in rules.items() if rule.history_days}
    amounts = [name for rule in rules.values() for name in amount_columns(rule)]
    table = with_inferred_formats(inputs.history, numbers=amounts, dates=[])

    # Find whom each row is about, and leave out the rows that no rule counts.
    on_households = {name: rule for name, rule in rules.items() if rule.household_columns(actions)}
    household_grids = [grids[name][-1] for name in on_households]
    households = list({grid.number: grid for grid in household_grids}.values())
    matched = _match_rows(table, population, households, warnings, joins)
    counts_non_customers = [rule.counts_non_customers(actions) for rule in rules.values()]
    if not all(counts_non_customers):
        warnings.extend(_skipped_row_findings(matched, population, households, inputs))
    is_counted = matched.is_matched.persist(np.logical_or, any(counts_non_customers))

    # Find out what type of contact each row was.
    columns = _type_columns(table, inputs, rules)
    types, type_of_row = find_contact_types(matched.parts, is_counted, columns)
    types = _checked_types(types, inputs, rules, warnings, joins)

    # Send each contact to its customer. A household's rule needs a further *route*, to a housemate,
    # for the contacts of people who are held out or are not customers.
    all_rows = matched.parts.persist(own_contacts, matched.customer, type_of_row, columns.summed)
    own = population.send_to_parts(all_rows).received
    by_route = [own]
    routes: dict[str, int] = {}
    for names in _rules_sharing_a_route(on_households, grids):
        first_tag = len(by_route) * len(types.rows)
        rule = on_households[names[0]]
        passed = _to_housemates(
            matched, type_of_row, own, population, rule, grids[names[0]], first_tag
        )
        if passed is not None:
            routes |= dict.fromkeys(names, len(by_route))
            by_route.append(population.send_to_parts(passed).received)
    return MatchedHistory(
        table=_counted_rows(table, is_counted, types),
        types=types,
        by_part=population.parts.persist(PartHistory.of, *by_route),
        all_rows=all_rows,
        rows_of_customers=own,
        first_rows=[part.offset for part in population.local_parts],
        routes=routes,
    )


def _match_rows(
    table: Part,
    population: Population,
    households: Sequence[Grid],
    warnings: list[str],
    joins: list[Join],
) -> _MatchedRows:
    """Find each row's customer. For anyone else, find the household by the row's own labels."""
    assert population.id
    engine = population.parts.engine
    local_parts = split_into_parts(table, _NUMBERS_PER_ROW, population.partition)
    parts = Sharded[Part](engine, engine.scatter(local_parts))
    found = population.find(parts)
    spelling = population.table.style.spelling(population.id)
    warnings.extend(found.matches.warnings(f"{table.name}, column {population.id!r}", spelling))
    joins.append(Join(table.name, population.id, population.table.name, found.matches))

    cells = {}
    for grid in households if found.matches.unmatched else ():
        if not _missing_columns(table, grid):
            others = parts.persist(_rows_of_others, found.position, grid.columns)
            theirs = find_households(grid, others, warnings, joins)
            cells[grid.number] = found.position.persist(_among_all_rows, theirs)
    is_matched = found.position.persist(_is_any_found, *cells.values())
    return _MatchedRows(table, parts, found.position, cells, is_matched)


def _missing_columns(table: Part, grid: Grid) -> list[str]:
    return [name for name in grid.columns if not find_columns([name], table.header, table.name)]


def _rows_of_others(part: Part, customer: Ints, columns: list[str]) -> Table:
    return load_part(part, columns).only(columns).take(np.flatnonzero(customer < 0))


def _among_all_rows(customer: Ints, household_of_others: Ints) -> Ints:
    """Spread the households of the rows without a customer over all rows, with -1 elsewhere."""
    household = np.full(len(customer), -1, np.int32)
    household[customer < 0] = household_of_others
    return household


def _is_any_found(*positions: Ints) -> Bools:
    return np.asarray(np.max(positions, axis=0) >= 0)


def _skipped_row_findings(
    matched: _MatchedRows, population: Population, households: Sequence[Grid], inputs: Inputs
) -> Iterator[str]:
    """Yield a doubt or a warning about the rows that have no customer and no household."""
    if all(matched.is_matched.map(np.all)):
        return
    assert population.id
    table = matched.table
    strangers = Strangers.of(
        table, matched.parts, matched.is_matched, population.table, population.parts, population.id
    )
    unlinked = [name for grid in households for name in _missing_columns(table, grid)]
    doubt = strangers.doubt(unlinked, inputs.is_fresh_solve, all_ids=lambda: population.index)
    yield from filter(None, [doubt or strangers.warning(inputs.is_fresh_solve)])


def _counted_rows(table: Part, is_counted: Sharded[Bools], types: ContactTypes) -> Part:
    """Drop the rows that no rule counts from a table in memory, since the solve may store it."""
    if not isinstance(table, Table) or types.rows.sum() == len(table):
        return table
    return table.take(np.flatnonzero(np.concatenate(is_counted.gather())))


def _type_columns(table: Part, inputs: Inputs, rules: Mapping[str, Rule]) -> TypeColumns:
    """Name the history's columns that the rules, or the checks of the history, read."""

    def in_header(names: Iterable[str]) -> list[str]:
        return find_columns(names, table.header, table.name)

    keys = in_header(_key_columns(table, inputs, rules))
    amounts = in_header(name for rule in rules.values() for name in amount_columns(rule))
    first_row = load_part(table.slice(0, 1), amounts)
    summed = [name for name in amounts if name not in keys and first_row.is_numeric(name)]
    keys += [name for name in amounts if name not in keys and name not in summed]
    calendar = inputs.actions.calendar
    day = in_header([] if calendar is None else [calendar.column])
    return TypeColumns(keys, summed, day=day[0] if day else None)


def _key_columns(table: Part, inputs: Inputs, rules: Mapping[str, Rule]) -> list[str]:
    """Name the columns whose value is needed for each contact. The history may lack some."""
    actions = inputs.actions
    names = [actions.column]
    if not find_columns(names, table.header, table.name):
        names += actions.names  # Such columns would show that the table is a wide list.
    for rule in rules.values():
        names += actions.split_per(rule.grouping_columns()).of_actions
        names += [name for each in rule.selections() if isinstance(each, Mapping) for name in each]
        names += [] if rule.only_adds_up_history else amount_columns(rule)
    if (catalog := actions.catalog) is not None:
        names += filter(catalog.style.holds_labels, catalog.header)
    if (calendar := actions.calendar) is not None:
        names.append(calendar.column)
        has_days = find_columns([calendar.column], table.header, table.name)
        if not has_days and any(rule.reads_days for rule in rules.values()):
            names += _possible_day_columns(table, inputs)
    return names


def _possible_day_columns(table: Part, inputs: Inputs) -> list[str]:
    """Name the columns that have no known use, and so may hold days under another name."""
    known = find_columns(_other_uses(inputs), table.header, table.name)
    first_row = load_part(table.slice(0, 1)).frame
    return [each.name for each in first_row if could_hold_days(each) and each.name not in known]


def _other_uses(inputs: Inputs) -> list[str]:
    """Name the columns that the campaign reads as something other than days."""
    return [*inputs.attribute_columns, *inputs.amount_columns]


def _checked_types(
    types: ContactTypes,
    inputs: Inputs,
    rules: Mapping[str, Rule],
    warnings: list[str],
    joins: list[Join],
) -> ContactTypes:
    """Write the types in the catalog's terms, and add the doubts about them to the warnings."""
    actions = inputs.actions
    warnings.extend(_wide_list_doubts(types.table, actions))
    reading_days = {name: rule for name, rule in rules.items() if rule.reads_days}
    days = None
    if actions.calendar is not None and types.table.has(actions.calendar.column):
        days, unsure = actions.calendar.read_history(types.table)
        warnings.extend(_zone_doubts(types.table, unsure, actions, reading_days))
    # Any column outside `other_uses` is checked for days under another name. If no rule reads
    # days, that check is skipped by listing every column.
    other_uses = _other_uses(inputs) if reading_days else types.table.header
    history_days = max(rule.history_days for rule in rules.values())
    types = in_catalog_terms(types, actions, days, history_days, other_uses, warnings, joins)
    if reading_days:
        warnings.extend(_undated_doubts(types.table, actions))
    return types


def _rules_sharing_a_route(
    rules: Mapping[str, Rule], grids: Mapping[str, Sequence[Grid]]
) -> list[list[str]]:
    """Group the names of the rules that cover the same customers in the same households."""
    names_by_key: dict[tuple[int, int, bytes], list[str]] = {}
    for name, rule in rules.items():
        own, households = grids[name]
        key = (own.number, households.number, could_be_covered(rule.where, own).tobytes())
        names_by_key.setdefault(key, []).append(name)
    return list(names_by_key.values())


def _to_housemates(
    matched: _MatchedRows,
    type_of_row: Sharded[Ints],
    own: Sharded[pl.DataFrame],
    population: Population,
    rule: Rule,
    grids: Sequence[Grid],
    first_tag: int,
) -> Sharded[pl.DataFrame] | None:
    """Address the contacts of non-customers and of held-out customers to a covered housemate.

    `own` has the contacts that each part of the customers has received. The tags of the new route
    start at `first_tag`. Return None if there is no holdout and no non-customer to look up.
    """
    grid, households = grids
    meets_where = could_be_covered(rule.where, grid)
    is_covered = grid.cells.persist(_in_cells, meets_where & (grid.size > 0))
    pending: list[object] = []  # the engine's handles to frames of contacts
    if households.number in matched.household:
        of_strangers = matched.household[households.number]
        pending += of_strangers.persist(contacts_of_strangers, type_of_row).items
    has_holdout = grid.cells is not grid.cells_ignoring_holdout
    if has_holdout:
        would_be_covered = grid.cells_ignoring_holdout.persist(_in_cells, meets_where)
        is_passed_on = would_be_covered.persist(_except, is_covered)
        pending += own.persist(
            contacts_of_held_out, population.parts, is_passed_on, households.cells
        ).items
    if not pending:
        return None
    contacts = Sharded[pl.DataFrame](own.engine, pending)
    return address_to_housemates(contacts, first_tag, population.parts, is_covered, households)


def _except(is_included: Bools, is_excepted: Bools) -> Bools:
    return is_included & ~is_excepted


def _in_cells(cells: Ints, is_wanted: Bools) -> Bools:
    return is_wanted[cells]


def _zone_doubts(
    history: Table, unsure: pl.DataFrame, actions: Actions, rules: Mapping[str, Rule]
) -> Iterator[DeferredError]:
    """Yield a doubt if a contact's date depends on an unknown time zone, and a rule needs it."""
    calendar = actions.calendar
    if calendar is None or not rules or unsure.is_empty():
        return
    planned = np.unique(actions.days(np.zeros(len(actions.names), bool), "the history"))
    earliest = unsure["earliest"].to_numpy()
    latest = unsure["latest"].to_numpy()
    for name, rule in rules.items():
        if (matters := rule.depends_on_exact_day(earliest, latest, planned)).any():
            row = unsure.row(first_true(matters), named=True)
            yield DeferredError(
                f"{history.place(row['row'], calendar.column)}: this time is in the zone "
                f"{row['zone'].upper()}, and rule {name!r} depends on its local date; "
                f"{row['remedy']}"
            )
            return


def _undated_doubts(history: Table, actions: Actions) -> Iterator[DeferredError]:
    """Yield a doubt for an undated row of a planned action, which may be from an earlier list."""
    calendar = actions.calendar
    if calendar is None or not history.has(actions.column):
        return
    labels = history.labels(actions.column)
    is_doubtful = labels.is_in(pl.Series(actions.names).implode())
    if history.has(calendar.column):
        is_doubtful &= history.column(calendar.column).is_null()
    for row in is_doubtful.arg_true()[:1]:
        yield DeferredError(
            f"{history.place(row)}: this contact would take the day on which {labels[row]!r} is "
            f"now planned, though it may be from an earlier list; give the day on which it was "
            f"sent, in a column {calendar.column!r}"
        )


def _wide_list_doubts(history: Table, actions: Actions) -> Iterator[DeferredError]:
    """Yield a doubt if the history has a column of zeros and ones for each action.

    Every row of such a table would count as a contact, even a row of zeros.
    """
    if history.has(actions.column):
        return
    for name in find_columns(actions.names, history.header, history.name):
        cells = to_labels(history.frame[name], history.column_place(name))
        if cells.is_in(["0", "1"]).all() and (cells == "0").any():
            yield DeferredError(
                f"{history.name} looks like a list with a column for each action, such as "
                f"{name!r}, but each of its rows would count as a contact; give a row for each "
                'contact, as `shape = "long"` writes it'
            )
            return
