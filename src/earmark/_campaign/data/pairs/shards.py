"""Build the shard of one part of the customers: its eligible pairs, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from earmark._campaign.data.actions.locks import Locks
from earmark._campaign.data.customers.parts import Part, load_part
from earmark._campaign.data.pairs.candidates import (
    NO_PAIR,
    AllPairs,
    CandidatePairs,
    LongPairs,
    WidePairs,
    long_columns,
)
from earmark._campaign.data.pairs.registry import NumberSource, QuantityRegistry
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.data.scores.long_scores import join_scores
from earmark._io.formulas.formula import Formula, why_undefined
from earmark._io.tables.table import Table
from earmark._optimizer.problem.problem import BinTable
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Bools, Floats, Hashes, Ints, first_true, indptr_to_row_ids
from earmark._runtime.errors import InputError
from earmark._runtime.jit import kernel


@dataclass(frozen=True)
class ShardRecipe:
    """A `ShardRecipe` holds what is needed to build the shard of any part."""

    quantities: QuantityRegistry
    sign: float  # -1 if the objective is a cost, and otherwise 1
    min_actions: int | str  # a number or a column, like `max_actions`
    max_actions: int | str
    id: str | None
    scores: Part | None  # the long scores, if there are any, for naming their rows in messages
    formulas: Sequence[Formula]  # an undefined value of these is an error only for an eligible pair
    sums: Sequence[Sum]  # a blank that one of these reads is an error
    bin_tables: Sequence[BinTable]
    finest_grid: int
    grid_count: int
    locks: Locks | None
    longest_part: int  # the most customers that a part has

    @cached_property
    def all_pairs(self) -> AllPairs:
        return AllPairs.of(self.longest_part, len(self.quantities.actions.options))

    @property
    def columns(self) -> list[str]:
        """List the columns that are read from the customers' table."""
        quantities = self.quantities
        wide = [name for name in quantities.columns if name not in quantities.long_columns]
        limits = [limit for limit in (self.min_actions, self.max_actions) if isinstance(limit, str)]
        return [*wide, *limits]


def build_shard(
    part: Part, recipe: ShardRecipe, customer_hash: Hashes, is_held_out: Bools | None, *pieces: Any
) -> Shard:
    """Build one part's shard.

    The `pieces` are the customers' cells in each grid, followed by the rows of long scores that
    each part of the scores has sent.
    """
    table = load_part(part, recipe.columns)
    cells = np.array(pieces[: recipe.grid_count], np.int32)
    pairs = _candidate_pairs(table, recipe, pieces[recipe.grid_count :])
    profit = _profits(pairs, recipe)
    min_options, max_options = _action_limits(table, recipe)
    if is_held_out is not None:
        profit[is_held_out[indptr_to_row_ids(pairs.indptr)]] = np.nan
        min_options[is_held_out] = 0
    is_eligible = ~np.isnan(profit)
    amounts = _amounts(pairs, is_eligible, cells, recipe)

    indptr = pairs.indptr
    option = pairs.option
    if not is_eligible.all():
        eligible = np.flatnonzero(is_eligible)
        indptr = np.searchsorted(eligible, indptr)
        option = option[eligible]
        profit = profit[eligible]
        amounts = amounts.take(eligible, axis=1)
    shard = Shard(
        indptr=indptr,
        option=option,
        profit=profit,
        amounts=amounts,
        min_options=min_options,
        max_options=max_options,
        customer_hash=np.require(customer_hash, requirements=["ENSUREARRAY", "WRITEABLE"]),
        input_row=np.arange(table.offset, table.offset + len(table)),
        cells=cells,
        finest_cell=cells[recipe.finest_grid],
        bins=_bins(indptr, option, cells, recipe.bin_tables),
        amount_row=np.array([bin_table.amount_row for bin_table in recipe.bin_tables]),
        max_unit_pairs=max(int(np.diff(indptr).max()), 1),
    )
    if recipe.locks is not None:
        recipe.locks.refuse_ineligible(shard)
        shard.amounts[recipe.quantities.lock_row] = recipe.locks.weights(shard)
    return shard


def _candidate_pairs(
    table: Table, recipe: ShardRecipe, score_pieces: Sequence[Any]
) -> CandidatePairs:
    quantities = recipe.quantities
    if recipe.scores is None or recipe.id is None:
        return WidePairs(table, quantities, recipe.all_pairs)
    columns = len(long_columns(quantities))
    rows = join_scores(
        score_pieces, table.offset, columns, recipe.scores, recipe.id, quantities.actions
    )
    return LongPairs(table, quantities, recipe.scores, rows)


def _profits(pairs: CandidatePairs, recipe: ShardRecipe) -> Floats:
    """Return each candidate's profit, or NaN if it is not eligible.

    A customer is eligible for a bundle only if they are eligible for each of its actions.
    """
    actions = recipe.quantities.actions
    profit = pairs.values(recipe.quantities.objective)
    for earlier in recipe.quantities.earlier_objectives:
        profit[np.isnan(pairs.values(earlier))] = np.nan
    if recipe.sign < 0:
        profit = 0.0 - profit  # plain negation would give -0.0
    for bundle, members in actions.bundles.items():
        of_bundle = np.flatnonzero(pairs.option == actions.index[bundle])
        for action in members:
            of_action = pairs.with_option(of_bundle, np.full(len(of_bundle), actions.index[action]))
            profit[of_bundle[(of_action == NO_PAIR) | np.isnan(profit[of_action])]] = np.nan
    if recipe.formulas:
        _refuse_undefined_objectives(profit, pairs, recipe)
    return profit


def _refuse_undefined_objectives(
    profit: Floats, pairs: CandidatePairs, recipe: ShardRecipe
) -> None:
    """Refuse an eligible pair whose objective is infinite, which marks an undefined formula."""
    for source in (*recipe.quantities.earlier_objectives, recipe.quantities.objective):
        values = profit if source is recipe.quantities.objective else pairs.values(source)
        if (is_undefined := np.isinf(values) & ~np.isnan(profit)).any():
            raise _undefined_error(first_true(is_undefined), source, pairs, recipe)


def _undefined_error(
    pair: int, source: NumberSource, pairs: CandidatePairs, recipe: ShardRecipe
) -> InputError:
    column = recipe.quantities.columns[source.column[pairs.option[pair]]]
    return InputError(f"{pairs.place(pair, source)}: {why_undefined(column, recipe.formulas)}")


def _amounts(pairs: CandidatePairs, is_eligible: Bools, cells: Ints, recipe: ShardRecipe) -> Floats:
    """Return the amounts in the shape (amount rows, candidates).

    A blank is an error if a rule reads it for an eligible pair. Any other blank becomes 0.
    """
    sources = recipe.quantities.amount_rows
    amounts = np.empty((len(sources), len(is_eligible)))
    for row, source in enumerate(sources):
        amounts[row] = pairs.values(source)
        is_blank = ~np.isfinite(amounts[row])  # an undefined value counts too
        if not is_blank.any():
            continue
        blanks = np.flatnonzero(is_blank & is_eligible)
        if (is_read := _is_read(blanks, row, pairs, cells, recipe.sums)).any():
            pair = int(blanks[first_true(is_read)])
            if np.isinf(amounts[row, pair]):
                raise _undefined_error(pair, source, pairs, recipe)
            place = pairs.place(pair, source)
            raise InputError(f"{place}: blank, but a rule needs it for this customer")
        amounts[row, is_blank] = 0.0
    return amounts


def _is_read(
    some_pairs: Ints, amount_row: int, pairs: CandidatePairs, cells: Ints, sums: Sequence[Sum]
) -> Bools:
    """Tell for each of some pairs whether any sum reads its amount in this row."""
    customer = np.searchsorted(pairs.indptr, some_pairs, "right") - 1
    is_read = np.zeros(len(some_pairs), bool)
    for total in sums:
        is_covered = total.segments.of_cell[cells[total.segments.grid, customer]] >= 0
        reading_options = total.terms.option[total.terms.amount_row == amount_row]
        is_read |= is_covered & np.isin(pairs.option[some_pairs], reading_options)
    return is_read


def _action_limits(table: Table, recipe: ShardRecipe) -> tuple[Ints, Ints]:
    """Return the fewest and the most options that each customer may take."""
    actions = recipe.quantities.actions
    min_options = _numbers_of_actions(table, recipe.min_actions)
    max_options = _numbers_of_actions(table, recipe.max_actions)
    if (min_options > max_options).any():
        place = table.place(first_true(min_options > max_options))
        raise InputError(f"{place}: min_actions is above max_actions")
    if actions.bundles and (min_options > 1).any():
        raise InputError("`min_actions` cannot be above 1 with bundles: a bundle counts as one")

    def by_customer(limit: Floats, largest: int) -> Ints:
        return np.broadcast_to(np.minimum(limit, largest), len(table)).astype(np.int16)

    options = len(actions.options)
    fewest = by_customer(min_options, largest=options + 1)  # an impossible minimum stays impossible
    most = by_customer(max_options, largest=1 if actions.bundles else options)
    return fewest, most


def _numbers_of_actions(table: Table, given: int | str) -> Floats:
    """Read `min_actions` or `max_actions`, in the shape (customers,), or (1,) for one number."""
    if isinstance(given, int):
        return np.array([float(given)])
    numbers = table.refuse_blanks(table.numbers(given), given).to_numpy()
    if (is_invalid := (numbers < 0) | (numbers % 1 != 0)).any():
        row = first_true(is_invalid)
        raise InputError(f"{table.place(row, given)}: {numbers[row]:g} is not a number of actions")
    return numbers


def _bins(indptr: Ints, option: Ints, cells: Ints, tables: Sequence[BinTable]) -> Ints:
    """Return the bin that each pair adds to, in the shape (bin tables, pairs)."""
    bins = np.empty((len(tables), len(option)), np.uint32)
    for table, out in zip(tables, bins, strict=True):
        cell = cells[table.grid]
        _fill_bins(indptr, option, cell, table.first_bin, table.classes, table.class_of, out)
    return bins


@kernel
def _fill_bins(
    indptr: Ints, option: Ints, cell: Ints, first_bin: int, classes: int, class_of: Ints, out: Ints
) -> None:
    for customer in range(len(cell)):
        for pair in range(np.uint64(indptr[customer]), np.uint64(indptr[customer + 1])):
            out[pair] = first_bin + cell[customer] * classes + class_of[np.uint64(option[pair])]
