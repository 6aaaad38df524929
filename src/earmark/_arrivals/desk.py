"""Where one customer is received: told from a table, and read by the quickest reader that can."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from earmark._arrivals.arrival import Arrival, at_stored_prices
from earmark._arrivals.from_tables import arrivals_of
from earmark._arrivals.plain.reader import Columns, PlainReader
from earmark._arrivals.plain.values import Fields, NeedsTables, columns_of, is_column
from earmark._base.forks import fork_safe
from earmark._base.jit import interpreting
from earmark._campaign.computed import other_formulas
from earmark._campaign.inputs import needed_columns, open_actions
from earmark._campaign.spellings import column_tests
from earmark._data.selectors import reads_list_cells
from earmark._decisions.choosing import priced_dataset
from earmark._decisions.stored import NO_HISTORY, Stored, Tables
from earmark._formulas.formula import stored_columns
from earmark._tables.columns import fold


class Desk:
    """It holds no table, so that a forked worker can have it built elsewhere."""

    def __init__(self, stored: Stored) -> None:
        campaign = stored.keys
        actions = open_actions(campaign, [], stored.solved)
        self._reader = PlainReader(stored)
        self._id = campaign.id
        formulas = other_formulas(campaign, actions)
        needed = stored_columns(needed_columns(campaign, actions, stored.solved), formulas)
        self._needed = set(map(fold, needed))
        self._computed = {fold(formula.name) for formula in formulas}
        self._list_cells = {
            fold(name) for name, test in column_tests(campaign) if reads_list_cells(test)
        }
        self._expects_history = stored.expects_history
        self._households_in_history = {
            name: rule.household_columns(actions)
            for name, rule in campaign.rules.items()
            if rule.reach
        }
        self._actions_of = [[name] for name in actions.names]
        self._actions_of += [
            sorted(parts, key=actions.index.__getitem__) for parts in actions.bundles.values()
        ]

    def is_one_customer(self, given: Any) -> bool:
        """As opposed to a table, or to keys that say where one is."""
        if not isinstance(given, Mapping):
            return False
        lists = {fold(str(name)) for name, value in given.items() if is_column(value)}
        if not lists and "path" not in given and "database" not in given:
            return True
        names_a_field = any(fold(str(name)) in self._needed for name in given)
        return names_a_field and not lists & (self._needed - self._list_cells)

    def receive(
        self,
        stored: Stored,
        customer: Mapping[str, Any],
        scores: Any,
        history: Any,
        warnings: list[str],
    ) -> Arrival:
        interpreting.stop()
        if self._expects_history and history is None:
            warnings.append(NO_HISTORY)
        small_scores = None if scores is None else columns_of(scores)
        small_history = None if history is None else columns_of(history)
        are_scores_plain = scores is None or small_scores is not None
        is_history_plain = history is None or small_history is not None
        if are_scores_plain and is_history_plain:
            with suppress(NeedsTables):
                noted: list[str] = []
                arrival = self._reader.read(customer, small_scores, small_history, noted)
                warnings.extend(dict.fromkeys(noted))
                return arrival
        tables = Tables(
            customers=self._as_table(customer),
            scores=scores if small_scores is None else self._with_id(small_scores, customer),
            history=history if small_history is None else self._with_id(small_history, customer),
        )
        arrival, noted = _from_tables(stored, tables)
        warnings.extend(noted)
        return arrival

    def decide(
        self,
        stored: Stored,
        customer: Mapping[str, Any],
        scores: Any,
        history: Any,
        warnings: list[str],
    ) -> list[str]:
        """With no memory of others."""
        arrival = self.receive(stored, customer, scores, history, warnings)
        for rule in arrival.within:
            if rule.household and not self._tells_of_others(history, rule.name):
                warnings.append(
                    f"rule {rule.name!r} is shared with others, and `decide` cannot know what they "
                    "were given; use `live`, or decide for them together in a table"
                )
        return self.actions_of(at_stored_prices(arrival, stored.prices, warnings))

    def actions_of(self, options: list[int]) -> list[str]:
        return [action for option in options for action in self._actions_of[option]]

    def _tells_of_others(self, history: Any, rule: str) -> bool:
        """It must name the household. One without rows says that no one was contacted."""
        if history is None or rule not in self._households_in_history:
            return False
        columns = columns_of(history)
        return not columns or all(
            name in Fields(columns) for name in self._households_in_history[rule]
        )

    def _as_table(self, customer: Mapping[str, Any]) -> Columns:
        """Fields that are not needed stay, blank, so that a misspelt one can be pointed out."""
        return {
            name: [value if fold(name) in self._needed else None]
            for name, value in customer.items()
            if isinstance(name, str) and fold(name) not in self._computed
        }

    def _with_id(self, columns: Columns, customer: Mapping[str, Any]) -> Columns | None:
        """Rows that name no one are the customer's. None without any rows."""
        if not (rows := max(map(len, columns.values()), default=0)):
            return None
        if not self._id or self._id in Fields(columns) or self._id not in Fields(customer):
            return columns
        return columns | {self._id: [Fields(customer)[self._id]] * rows}


@fork_safe
def desk_for(stored: Stored) -> Desk:
    return Desk(stored)


@fork_safe
def _from_tables(stored: Stored, tables: Tables) -> tuple[Arrival, list[str]]:
    warnings: list[str] = []
    with priced_dataset(stored, stored.with_read_options(tables), True, warnings) as dataset:
        [arrival] = arrivals_of(stored, dataset, warnings)
    return arrival, warnings
