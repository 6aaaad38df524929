"""Read customers' tables as a dataset under a stored policy, or pick out a few customers' rows."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from earmark._campaign.data.customers.ids import find_customers
from earmark._campaign.data.customers.parts import Part, load_part, take_rows
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.dataset.household_sizes import refuse_large_households
from earmark._campaign.dataset.reading import read_dataset
from earmark._campaign.inputs.computed_columns import customer_formulas
from earmark._campaign.inputs.inputs import Inputs
from earmark._campaign.inputs.opening import open_inputs
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.rules.rule import Rule
from earmark._campaign.rules.stored.maxima import possible_recounts
from earmark._io.column_names import find_column
from earmark._io.formulas.formula import stored_columns
from earmark._io.labels.index import LabelIndex
from earmark._io.tables.table import Table
from earmark._optimizer.plans.search import NoPlanFound
from earmark._runtime.arrays import Ints
from earmark._runtime.control import RunControl
from earmark._runtime.diagnostics import raise_deferred_errors
from earmark._runtime.engines.threads import ThreadEngine
from earmark._runtime.errors import InputError
from earmark._serving.choice.shard_choice import NO_PLAN_FOUND
from earmark._serving.policy.stored_policy import CustomerTables, StoredPolicy

_NO_CUSTOMER = -1  # the position that `find_customers` gives to an unknown id


@contextmanager
def open_priced_dataset(
    stored: StoredPolicy,
    tables: CustomerTables,
    with_holdout: bool,
    warnings: list[str],
    recount: bool = False,
) -> Iterator[Dataset]:
    """Read some customers into a dataset in this process, with the stored prices as its rules.

    With `with_holdout` the customers are new: the holdout is drawn, and doubtful input is refused.
    Without it they already have a list, and nobody is held out. With `recount`, the dataset also
    gets report-only copies of the hard maxima that the batch's history or columns may change.
    """
    campaign = stored.campaign_for(tables, with_holdout)
    input_warnings: list[str] = []
    inputs = open_inputs(campaign, input_warnings, stored.solved)
    if recount and (copies := _recounts(stored, campaign, inputs)):
        campaign = campaign.with_rules(campaign.rules | {str(each.name): each for each in copies})
        input_warnings = []
        inputs = open_inputs(campaign, input_warnings, stored.solved)  # now with their columns
    warnings.extend(input_warnings)
    if inputs.customers is not None:
        inputs = replace(inputs, customers=load_part(inputs.customers))
    earlier_draw = stored.earlier_draw if with_holdout else None
    with closing(ThreadEngine(None, RunControl())) as engine:
        try:
            dataset = read_dataset(campaign, inputs, engine, warnings, earlier_draw)
            if with_holdout:
                raise_deferred_errors(warnings)
                refuse_large_households(dataset)
            yield dataset
        except NoPlanFound:
            raise InputError(NO_PLAN_FOUND) from None


def tables_of_customers(
    inputs: Inputs, customers: Part, index: LabelIndex, rows: Ints
) -> CustomerTables:
    """Return the rows of each table that are about the customers in `rows`.

    The rows are matched against all customers' ids. If only the wanted ids were used, another
    customer's similar id could be taken for one of them. The history also keeps the rows of people
    who are not customers, since they may be housemates.
    """
    return CustomerTables(
        customers=None if inputs.customers is None else take_rows(customers, rows),
        scores=_rows_about(rows, inputs.scores, index),
        history=_rows_about(np.r_[rows, _NO_CUSTOMER], inputs.history, index),
    )


def _rows_about(customers: Ints, table: Part | None, index: LabelIndex) -> Table | None:
    if table is None:
        return None
    customer_of_row = find_customers(table, index, index.spelling.column).position
    return take_rows(table, np.flatnonzero(np.isin(customer_of_row, customers)))


def _recounts(stored: StoredPolicy, campaign: Campaign, inputs: Inputs) -> list[Rule]:
    """Make a recount of each hard maximum that the batch's history or columns may change.

    The stored limits come from the history and the columns of the solve. A batch may bring a later
    history, or other values in a column that gives `max`. A *recount* is a report-only copy of the
    rule, which reads those. It has no `max` if the rule takes that from a table, or from a column
    that the batch lacks.
    """
    copies = []
    for recount in possible_recounts(stored.campaign_keys):
        copy = recount.rule
        columns = [name for name in copy.bound_columns() if not inputs.actions.has_column(name)]
        has_own_max = not recount.has_bounds_table and _are_in_batch(columns, campaign, inputs)
        if (copy.history_days and campaign.history is not None) or (columns and has_own_max):
            copies.append(copy if has_own_max else recount.without_max())
    return copies


def _are_in_batch(columns: list[str], campaign: Campaign, inputs: Inputs) -> bool:
    """Tell whether the batch has these columns, or all that they are computed from."""
    table = inputs.main_table if inputs.customers is None else inputs.customers
    needed = stored_columns(columns, customer_formulas(campaign, inputs.actions))
    return all(find_column(name, table.header, table.name) is not None for name in needed)
