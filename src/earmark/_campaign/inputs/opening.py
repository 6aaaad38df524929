"""Open a campaign's tables, add its computed columns, and check that every named column exists."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.actions.catalog import (
    catalog_actions,
    with_calendar,
    with_labels_unified,
)
from earmark._campaign.data.actions.locks import GIVE
from earmark._campaign.data.customers.conditions import compares_dates
from earmark._campaign.data.customers.parts import Part
from earmark._campaign.data.pairs.quantity import column_names
from earmark._campaign.data.scores import provenance
from earmark._campaign.inputs import computed_columns, spellings
from earmark._campaign.inputs.estimates import Estimates, error_columns, find_estimates
from earmark._campaign.inputs.inputs import Inputs, SolveContext
from earmark._campaign.keys.campaign import Campaign, named_actions
from earmark._io.column_names import find_column, fold_name, require_columns
from earmark._io.formulas.computed_columns import with_formulas
from earmark._io.formulas.formula import Formula, needed_for, stored_columns
from earmark._io.inference import AnyTable, with_inferred_formats, with_style
from earmark._io.labels.spelling import Spelling, stated_spelling
from earmark._io.read import open_table, read_table
from earmark._io.tables.table import Table
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.errors import InputError

ANY_NUMBER = "any"  # as `max_actions`, this lifts the cap, unless a column has that name


def open_inputs(
    campaign: Campaign, warnings: list[str], solved: SolveContext | None = None
) -> Inputs:
    """Open all of a campaign's tables. `solved` is given when deciding at stored prices."""
    actions = open_actions(campaign, warnings, solved)

    # Open the customers and the scores for the columns that the campaign names.
    quantities = _quantity_columns(campaign, actions)
    amounts = [name for name in quantities if not actions.has_column(name)]
    attributes = _attribute_columns(campaign, actions, solved)
    formulas = computed_columns.customer_formulas(campaign, actions)
    stored = stored_columns([*attributes, *amounts], formulas)
    wanted = [*stored, *error_columns(stored)] if solved is None else stored
    customers, scores = _open_customers(campaign, actions, wanted, formulas, warnings)

    # Add the columns that describe the errors in the scores from `estimate`.
    estimates = Estimates()
    if solved is None:
        estimates = find_estimates(campaign, actions, formulas, customers, scores)
    formulas = [*formulas, *estimates.formulas]
    amounts = list(dict.fromkeys([*amounts, *estimates.columns]))
    needed = needed_for([*attributes, *amounts], formulas)
    reader = _TextReader(campaign, _spellings(campaign, actions, solved), amounts)

    # Compute the formulas. A solve reports a mistake in any of them, but new customers need
    # only those that the rules read.
    checked = formulas if solved is None else needed
    by_table = computed_columns.assign_to_tables(checked, campaign, actions, customers, scores)
    by_table = by_table.only(needed, attributes)
    compared_labels = reader.check_compared_labels(needed, [customers, scores], solved, warnings)
    customers = reader.with_formulas(customers, by_table.customers, by_table, warnings)
    scores = reader.with_formulas(scores, by_table.scores, by_table, warnings)
    _refuse_attributes_by_action(attributes, by_table.pairs)

    # Check that each named column is in exactly one table.
    attribute_table = scores if customers is None else customers
    assert attribute_table is not None
    max_actions = campaign.max_actions
    if max_actions == ANY_NUMBER and not _has_column(attribute_table, ANY_NUMBER):
        max_actions = len(actions.options)
        attributes = [name for name in attributes if name != ANY_NUMBER]
    long_columns = _long_columns(amounts, scores, by_table.pairs)
    if actions.catalog is not None:
        named = [*quantities, *attributes]
        _refuse_columns_in_two_tables(campaign, actions, named, [customers, scores])
    require_columns(attributes, attribute_table.header, attribute_table.name)
    _require_amounts(amounts, long_columns, attribute_table, scores)

    history = _open_history(campaign, actions, solved, warnings)
    if solved is None:
        tables = [customers, scores, actions.catalog, history]
        warnings.extend(spellings.unused_spelling_warnings(campaign, tables))
    return Inputs(
        actions=actions,
        customers=None if customers is None else reader.with_formats(customers),
        scores=None if scores is None else reader.with_formats(scores),
        history=None if history is None else reader.with_formats(history),
        locks=open_locks(campaign, actions, warnings),
        attribute_columns=attributes,
        amount_columns=amounts,
        long_columns=long_columns,
        formulas=needed,
        pair_formulas=by_table.pairs,
        stored_columns=stored,
        estimates=estimates,
        max_actions=max_actions,
        is_fresh_solve=solved is None,
        sentinels=() if solved is None else solved.sentinels,
        compared_labels=compared_labels,
    )


def open_actions(
    campaign: Campaign, warnings: list[str], solved: SolveContext | None = None
) -> Actions:
    """Read the actions from the campaign's list or from its catalog."""
    column = campaign.action_column or "action"
    bundles = {bundle.label: bundle.actions for bundle in campaign.bundle}
    spelling = stated_spelling(column, campaign.spelling, identifies=True)
    spelling = replace(spelling, named=named_actions(campaign), is_stored=solved is not None)
    if campaign.catalog is None:
        names = list(campaign.actions or ())
        return Actions(names, bundles, spelling, is_fresh_solve=solved is None)

    needed = [column, *filter(None, [campaign.day])]
    catalog = read_table(campaign.catalog, "catalog", needed, warnings)
    catalog.refuse_guessed_text()
    require_columns([column], catalog.header, catalog.name)
    actions = catalog_actions(catalog, campaign.actions, bundles, spelling, warnings)
    assert actions.catalog is not None
    reader = _TextReader(campaign, _spellings(campaign, actions, solved), amounts=[])
    catalog = reader.styled(actions.catalog)
    if solved is None:
        formulas = computed_columns.parsed_formulas(campaign)
        computed_columns.check_compared_labels(formulas, catalog, met={}, warnings=warnings)
    catalog = computed_columns.with_catalog_formulas(campaign, catalog, warnings)
    actions = replace(actions, catalog=catalog, is_fresh_solve=solved is None)
    # The spellings depend on which columns the catalog has, and it may just have gained some.
    reader = reader._replace(spellings=_spellings(campaign, actions, solved))
    actions = replace(actions, catalog=reader.with_formats(catalog))
    require_columns(needed, catalog.header, catalog.name)
    actions = with_labels_unified(actions, warnings)
    return with_calendar(actions, campaign.day, campaign.time_zone)


def _spellings(
    campaign: Campaign, actions: Actions, solved: SolveContext | None
) -> dict[str, Spelling]:
    if solved is None:
        return spellings.spellings_of(campaign, actions, group_columns=(), known=None)
    return spellings.spellings_of(campaign, actions, solved.group_columns, solved.labels)


class _TextReader(NamedTuple):
    """A `_TextReader` applies the campaign's spellings and formats to a table's text."""

    campaign: Campaign
    spellings: Mapping[str, Spelling]
    amounts: Sequence[str]

    def styled(self, table: AnyTable) -> AnyTable:
        date_order = table.style.date_order or self.campaign.date_order
        return with_style(table, spellings=self.spellings, date_order=date_order)

    def check_compared_labels(
        self,
        formulas: list[Formula],
        tables: list[Part | None],
        solved: SolveContext | None,
        warnings: list[str],
    ) -> dict[str, list[str]]:
        """Check the labels that the formulas test in these tables, and return them by column."""
        met = {} if solved is None else solved.compared_labels
        labels: dict[str, list[str]] = {}
        for table in tables:
            if table is not None:
                styled = self.styled(table)
                labels |= computed_columns.check_compared_labels(formulas, styled, met, warnings)
        return labels

    def with_formulas(
        self,
        table: Part | None,
        own_formulas: list[Formula],
        by_table: computed_columns.FormulasByTable,
        warnings: list[str],
    ) -> Part | None:
        if table is None:
            return None
        ready = computed_columns.prepare_inputs(
            [*own_formulas, *by_table.pairs], self.styled(table), warnings
        )
        return with_formulas(ready, own_formulas)

    def with_formats(self, table: AnyTable) -> AnyTable:
        """Infer each column's number and date format once, before the table is split into parts."""
        campaign = self.campaign
        wheres = [campaign.holdout_where, *(rule.where for rule in campaign._all_rules.values())]
        range_columns = [
            column for where in wheres for column in where if isinstance(where[column], Mapping)
        ]
        date_columns = [
            name
            for name, condition in spellings.column_conditions(campaign)
            if compares_dates(condition)
        ]
        return with_inferred_formats(
            self.styled(table),
            numbers=[*self.amounts, *range_columns],
            dates=[*date_columns, *filter(None, [campaign.day])],
        )


def _objective_columns(campaign: Campaign, actions: Actions) -> list[str]:
    columns = [
        name for objective in campaign._goals for name in column_names(objective, actions.names)
    ]
    for bundle in campaign.bundle:
        columns.extend(column_names(bundle.value, [bundle.label]))
    return columns


def _quantity_columns(campaign: Campaign, actions: Actions) -> list[str]:
    columns = _objective_columns(campaign, actions)
    for rule in campaign._all_rules.values():
        for quantity in rule.quantities():
            columns.extend(column_names(quantity, rule.actions_read(actions)))
    return list(dict.fromkeys(columns))


def _attribute_columns(
    campaign: Campaign, actions: Actions, solved: SolveContext | None
) -> list[str]:
    """List the columns that describe a customer, whatever the action."""
    keys = [
        campaign.id,
        campaign.personalize_by,
        campaign.min_actions,
        campaign.max_actions,
        campaign.holdout_by,
        *campaign.holdout_where,
    ]
    columns = [key for key in keys if isinstance(key, str)]
    if solved is not None:
        columns.extend(solved.group_columns)
    for rule in campaign._all_rules.values():
        columns.extend(
            name for request in rule.grid_requests(actions) for name in request.all_columns
        )
    return list(dict.fromkeys(columns))


def needed_columns(campaign: Campaign, actions: Actions, solved: SolveContext) -> list[str]:
    """List every column that the campaign may read from the customers, or compute for them."""
    attributes = _attribute_columns(campaign, actions, solved)
    quantities = [
        name for name in _quantity_columns(campaign, actions) if not actions.has_column(name)
    ]
    return [*attributes, *quantities, actions.column]


def _open_customers(
    campaign: Campaign,
    actions: Actions,
    wanted: list[str],
    formulas: list[Formula],
    warnings: list[str],
) -> tuple[Part | None, Part | None]:
    """Open the customers and the long scores. With `action_column`, `customers` may be long."""
    wanted = [*wanted, provenance.NOTE_COLUMN]
    if campaign.action_column is not None or campaign.scores is not None:
        wanted = [*wanted, actions.column]
    customers = None
    scores = None
    if campaign.customers is not None:
        objective = stored_columns(_objective_columns(campaign, actions), formulas)
        customers = open_table(
            campaign.customers, "customers", wanted, warnings, may_be_blank=objective
        )
    if campaign.scores is not None:
        is_excerpt = customers is not None and isinstance(campaign.scores, Table)
        scores = open_table(campaign.scores, "scores", wanted, warnings, may_be_empty=is_excerpt)
    elif campaign.action_column and (
        actions.catalog is None or _has_column(customers, actions.column)
    ):
        scores = customers
        customers = None
    if scores is not None:
        if not campaign.id:
            raise InputError("scores with one row per customer and action need an `id`")
        require_columns([campaign.id, actions.column], scores.header, scores.name)
    return customers, scores


def _refuse_attributes_by_action(attributes: list[str], of_pairs: list[Formula]) -> None:
    for formula in of_pairs:
        if fold_name(formula.name) in map(fold_name, attributes):
            raise formula.error("it differs by action, so it cannot describe a customer")


def _long_columns(amounts: list[str], scores: Part | None, of_pairs: list[Formula]) -> list[str]:
    """List the columns of amounts that have a value for each row of long scores."""
    computed = {fold_name(formula.name) for formula in of_pairs}
    return [name for name in amounts if _has_column(scores, name) or fold_name(name) in computed]


def _require_amounts(
    amounts: list[str], long_columns: list[str], attribute_table: Part, scores: Part | None
) -> None:
    """Refuse a column of amounts that no table has.

    If long scores hold none of the amounts, the message says that the scores lack the column.
    """
    table_to_name = attribute_table if scores is None or long_columns else scores
    require_columns(
        [name for name in amounts if name not in long_columns],
        attribute_table.header,
        table_to_name.name,
    )


def _open_history(
    campaign: Campaign, actions: Actions, solved: SolveContext | None, warnings: list[str]
) -> Part | None:
    """Open the history, unless it is empty or no rule counts it."""
    if campaign.history is None:
        if solved is None:
            warnings.extend(_doubts_without_history(campaign))
        return None
    assert campaign.id
    wanted = [campaign.id, *filter(None, [campaign.day]), actions.column]
    history = open_table(
        campaign.history, "history", wanted, warnings, only_wanted=False, may_be_empty=True
    )
    if not len(history):
        return None
    if any(rule.history_days for rule in campaign._all_rules.values()):
        return history
    if solved is None:
        warnings.append(
            DeferredError(
                f"no rule counts {history.name}; give a rule `days`, `period` or "
                "`count_history = true`, or leave out `history`"
            )
        )
    else:
        warnings.append(
            f"{history.name} is not used: no contact rule counts it, and rules on totals keep "
            "the history that they were solved with"
        )
    return None


def _doubts_without_history(campaign: Campaign) -> Iterator[DeferredError]:
    for name, rule in campaign.rules.items():
        if rule.history_days and not rule.reads_days:
            yield DeferredError(
                f"rule {name!r} has `count_history`, but the campaign has no `history`; give one, "
                "which may be empty"
            )


def open_locks(campaign: Campaign, actions: Actions, warnings: list[str]) -> Table | None:
    if campaign.locks is None:
        return None
    assert campaign.id
    needed = [campaign.id, actions.column]
    locks = read_table(campaign.locks, "locks", [*needed, GIVE], warnings, may_be_empty=True)
    require_columns(needed, locks.header, locks.name)
    return locks


def _has_column(table: Part | None, name: str) -> bool:
    return table is not None and find_column(name, table.header, table.name) is not None


def _refuse_columns_in_two_tables(
    campaign: Campaign, actions: Actions, columns: Iterable[str], tables: list[Part | None]
) -> None:
    """Refuse a column that the campaign reads if it is in more than one table."""
    used = set(columns)
    for rule in campaign._all_rules.values():
        used.update(name for name in rule.grouping_columns() if not actions.is_action(name))
        used.update(rule.bound_columns())
    for name in sorted(used - {campaign.id, actions.column}):
        holders = [
            table.name for table in [actions.catalog, *tables] if table and _has_column(table, name)
        ]
        if len(holders) > 1:
            raise InputError(
                f"the column {name!r} is in both {holders[0]} and {holders[1]}; rename or drop one"
            )
