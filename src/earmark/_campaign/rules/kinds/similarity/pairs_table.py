"""Read the pairs of segments that a similarity rule's own table lists."""

import numpy as np
import polars as pl

from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.rules.binding import rule_tables
from earmark._campaign.rules.kinds.similarity.constraint import SimilarityConstraint
from earmark._campaign.rules.kinds.similarity.pairing import Comparisons
from earmark._campaign.rules.rule import BindingContext
from earmark._io.column_names import require_columns
from earmark._io.read import read_table
from earmark._io.tables.source import TableSource
from earmark._io.tables.table import Table, first_true_row
from earmark._runtime import limits
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.errors import InputError


def read_comparisons(
    source: TableSource, constraint: SimilarityConstraint, grid: Grid, context: BindingContext
) -> Comparisons:
    """Return a comparison for each row of the table, in each of the row's families and slots."""
    table = _open(source, constraint, grid, context)
    as_a = _segments_named("a", table, constraint, grid, context)
    as_b = _segments_named("b", table, constraint, grid, context)
    ends = as_a.join(as_b, on=["row", "family"], maintain_order="left")
    if (is_same := ends["a"] == ends["b"]).any():
        raise InputError(
            f"{table.place(ends['row'][first_true_row(is_same)])}: `a` and `b` are the same"
        )

    position, slot = rule_tables.match_slots(
        table, ends["row"].to_numpy(), constraint.slots, constraint.name, context
    )
    ends = ends[position]
    row = ends["row"].to_numpy()
    comparisons = constraint.pairing.comparisons(ends["a"].to_numpy(), ends["b"].to_numpy(), slot)
    comparisons = comparisons._replace(
        ratio=_overridden(comparisons.ratio, table, "ratio", row),
        gap=_overridden(comparisons.gap, table, "gap", row),
    )
    if (comparisons.ratio < 0).any():
        place = table.place(int(row[comparisons.ratio.argmin()]), "ratio")
        raise InputError(f"{place}: cannot be negative")
    return comparisons


def _open(
    source: TableSource, constraint: SimilarityConstraint, grid: Grid, context: BindingContext
) -> Table:
    rule = constraint.rule
    understood = ["a", "b", "action", context.actions.column, "ratio", "gap", *rule.per]
    role = f"the pairs of rule {constraint.name!r}"
    table = read_table(source, role, understood, context.warnings)
    require_columns(["a", "b"], table.header, table.name)
    *per, _ = constraint.segments.labels.columns
    labels = {name: grid.column(name) for name in per}
    labels |= rule_tables.action_columns(table, constraint.slots, context)
    context.warnings.extend(
        rule_tables.unused_column_warnings(table, ("ratio", "gap"), labels, understood)
    )

    names_actions = table.has("action") or table.has(context.actions.column)
    slots_per_row = 1 if names_actions else constraint.slots.slot_count
    families = constraint.pairing.family[-1] + 1
    limits.require_at_most(
        len(table) * slots_per_row * families,
        limits.LISTED_PAIRS,
        what=f"{table.name} lists too many pairs",
        advice='use "all"',
    )
    return table


def _segments_named(
    end: str, table: Table, constraint: SimilarityConstraint, grid: Grid, context: BindingContext
) -> pl.DataFrame:
    """Find the segments that each row of the table names in the column `end`, "a" or "b".

    The result has the columns "row", "family" and `end`. A row that gives no `per` labels names a
    segment in every family.
    """
    labels = constraint.segments.labels
    *per, between = labels.columns
    customer_column = {end: between} | {column: column for column in per if table.has(column)}
    keys = [
        context.match_labels(
            table, column, grid.column(of_customers), f"any customer's {of_customers}"
        )
        for column, of_customers in customer_column.items()
    ]
    row, segment = rule_tables.match_rows(keys, labels, len(table), labels.height)
    return pl.DataFrame({"row": row, "family": constraint.pairing.family[segment], end: segment})


def _overridden(of_rule: Floats, table: Table, column: str, row: Ints) -> Floats:
    """Replace the rule's ratio or gap by the table's, for each comparison whose row gives one."""
    if not table.has(column):
        return of_rule
    given = table.numbers(column).to_numpy()[row]
    return np.where(np.isnan(given), of_rule, given)
