"""Find what the history's contacts add to a rule, and refuse those that it would overlook."""

from collections.abc import Iterator, Mapping

import numpy as np

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.conditions import named_labels
from earmark._campaign.data.pairs.quantity import ColumnOrNumber, Quantity
from earmark._campaign.rules.phrases import quantity_phrase
from earmark._campaign.rules.rule import Rule
from earmark._io.column_names import find_columns, fold_name
from earmark._runtime import formatting
from earmark._runtime.arrays import Bools, Floats, Ints, first_true
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list


def past_amounts(of: Quantity, contacts: Actions, counted: Bools, who: str) -> Floats:
    """Return what each contact adds to the quantity `of`. The entries for the actions are 0.

    An amount that stays with the history's rows counts as 0 here; see `TypeColumns.summed`.
    """
    amount = np.zeros(len(counted))
    if contacts.history is None:
        return amount
    if isinstance(of, Mapping):
        action = contacts.action_numbers(who)
        for name, term in of.items():
            is_named = action == contacts.index[name]
            amount[is_named] = _by_contact(term, contacts, who)[is_named]
    else:
        amount[:] = _by_contact(of, contacts, who)
    planned = len(contacts.names)
    amount[:planned] = 0.0
    contacts.refuse_blanks(np.isnan(amount) & counted, quantity_phrase(of), who)
    if (is_negative := (amount < 0) & counted).any():
        place = contacts.history.place(first_true(is_negative) - planned)
        raise InputError(f"{place}: `of` of {who} cannot be negative")
    return amount


def amount_columns(rule: Rule) -> list[str]:
    """Name the columns of the history in which `past_amounts` may look for a rule's amounts."""
    terms = [
        term
        for quantity in rule.quantities()
        for term in (quantity.values() if isinstance(quantity, Mapping) else [quantity])
    ]
    return [_history_column(term) for term in terms if isinstance(term, str) and term != "count"]


def types_by_amount_column(of: Quantity, contacts: Actions, who: str) -> dict[str, Bools]:
    """Map each history column that `of` reads to the types of contact whose amounts it holds."""
    history = contacts.history
    assert history is not None
    terms: list[tuple[ColumnOrNumber, Bools]] = []
    if isinstance(of, Mapping):
        action = contacts.action_numbers(who)[len(contacts.names) :]
        terms += [(term, action == contacts.index[name]) for name, term in of.items()]
    else:
        terms.append((of, np.ones(len(history), bool)))
    by_column: dict[str, Bools] = {}
    for term, is_named in terms:
        if isinstance(term, str) and term != "count":
            for column in find_columns([_history_column(term)], history.header, history.name):
                by_column[column] = is_named | by_column.get(column, False)
    return by_column


def _history_column(term: str) -> str:
    """Name the history's column for a term, which is "cost" for "cost_{action}"."""
    return quantity_phrase(term) if "{action}" in term else term


def _by_contact(term: ColumnOrNumber, contacts: Actions, who: str) -> Floats:
    """Return a term's value for each contact, or NaN if the history and catalog both lack it."""
    if term == "count":
        term = 1.0
    if not isinstance(term, str):
        return np.full(contacts.contact_count, term)
    if contacts.has_column(term):
        return contacts.labels(term, who).numbers().to_numpy()
    amount = np.full(contacts.contact_count, np.nan)
    column = _history_column(term)
    if contacts.history is not None and contacts.history.has(column):
        amount[len(contacts.names) :] = contacts.history.numbers(column).to_numpy()
    return amount


def uncounted_errors(
    rule: Rule, who: str, contacts: Actions, slot: Ints
) -> Iterator[DeferredError]:
    """Refuse the earlier contacts that go uncounted because the catalog lacks their label.

    `slot` has each contact's slot, or -1 if the rule does not count it.
    """
    if contacts.history is None or contacts.history_rows is None or contacts.catalog is None:
        return
    planned = len(contacts.names)
    is_uncounted = (slot < 0) | ~np.isin(slot, slot[:planned])
    if rule.reads_days:
        is_uncounted &= ~_is_out_of_reach(contacts, rule.history_days, who)
    for column in _deciding_columns(rule, contacts):
        spelling = contacts.catalog.style.spelling(column)
        if not contacts.history.has(column) or spelling.allows_others:
            continue
        labels = contacts.history.labels(column)
        known = [*contacts.catalog.labels(column).drop_nulls(), *spelling.named]
        is_unknown = (~labels.is_in(known)).fill_null(False).to_numpy() & is_uncounted[planned:]
        if rows := int(contacts.history_rows[is_unknown].sum()):
            unknown = labels.filter(is_unknown)
            yield DeferredError(
                f"{contacts.history.column_place(column)}: {contacts.catalog.name} has no "
                f"{short_list(map(repr, unknown.unique().sort()), most=3)}, so {who} would not "
                f"count {formatting.counted(rows, 'row')}; write the catalog's label, "
                f"remove those rows, or {spelling.advice_to_set('open')} if that is right"
            )


def _is_out_of_reach(contacts: Actions, reach: int, who: str) -> Bools:
    """Mark the contacts that are known to lie more than `reach` days from every action."""
    day = contacts.days_or_blanks(who)
    planned = day[: len(contacts.names)].drop_nulls().to_numpy()
    if not len(planned):
        return np.zeros(len(day), bool)
    is_within = day.is_between(int(planned.min()) - reach, int(planned.max()) + reach)
    return ~is_within.fill_null(True).to_numpy()


def _deciding_columns(rule: Rule, contacts: Actions) -> list[str]:
    """Name the catalog's columns of labels that decide whether a contact counts."""
    columns = contacts.split_per(rule.grouping_columns()).of_actions
    for selection in rule.selections():
        if isinstance(selection, Mapping):
            columns += [name for name, test in selection.items() if named_labels(test)]
        elif selection is not None:
            columns.append(contacts.column)
    columns = [contacts.column if contacts.is_action(name) else name for name in columns]
    day = None if contacts.calendar is None else fold_name(contacts.calendar.column)
    return [name for name in dict.fromkeys(columns) if fold_name(name) != day]
