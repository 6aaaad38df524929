"""List the whole moves that the local search may make, by the rows that they change."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.column_generation.pools import Pools
from earmark._planning.rounding.search_rows import SearchRows
from earmark._planning.settings.rounding import LocalSearchSettings
from earmark._runtime.arrays import (
    Floats,
    Ints,
    concatenate_ranges,
    equal_runs_indptr,
    indptr_to_row_ids,
)


class SearchMoves(NamedTuple):
    """All moves. A move shifts a level of 1 from one column to another column of the same pool.

    An *effect* is what one move does to one row. Each row has two *move lists*, sorted with the
    cheapest move first. The moves of list `2 * row` reduce the row's slack, and those of the next
    list increase it.
    """

    pool: Ints  # moves
    source: Ints  # moves: the column that loses
    destination: Ints  # moves: the column that gains
    max_level: Floats  # moves: that of the destination
    loss: Floats  # moves: in reduced profit
    effect_indptr: Ints  # moves + 1
    row: Ints  # effects
    change: Floats  # effects: in that row's slack
    list_indptr: Ints  # lists + 1
    listed: Ints  # the moves of all lists, end to end


def list_moves(
    pools: Pools,
    reduced_profit: Floats,
    levels: Floats,
    rows: SearchRows,
    settings: LocalSearchSettings,
) -> SearchMoves:
    """Return the moves, cheapest first. `reduced_profit` and `levels` are by candidate column."""
    source, destination = _sources_and_destinations(pools, reduced_profit, levels, settings)
    on_rows = sparse.csr_array(pools.coefficients @ rows.matrix.T)
    change = on_rows[source] - on_rows[destination]
    list_of_effect = 2 * change.indices + (change.data > 0)
    # Transposing is a counting sort, which keeps each list's moves in the order of their losses.
    is_listed = (np.ones(change.nnz, bool), list_of_effect, change.indptr)
    lists = sparse.csr_array(is_listed, shape=(len(source), 2 * len(rows.rhs))).tocsc()
    return SearchMoves(
        pool=pools.pool[source].astype(np.int32),
        source=source.astype(np.int32),
        destination=destination.astype(np.int32),
        max_level=pools.max_level[destination],
        loss=reduced_profit[source] - reduced_profit[destination],
        effect_indptr=change.indptr.astype(np.int64),
        row=change.indices.astype(np.int32),
        change=change.data,
        list_indptr=lists.indptr.astype(np.int64),
        listed=lists.indices.astype(np.int32),
    )


def _sources_and_destinations(
    pools: Pools, reduced_profit: Floats, levels: Floats, settings: LocalSearchSettings
) -> tuple[Ints, Ints]:
    """Return the moves among each pool's best and selected columns, sorted by their losses."""
    is_selected = levels > 0
    best_first = np.lexsort((-reduced_profit, is_selected, pools.pool))
    is_kept = (pools.rank_within_pool() < settings.columns_per_unit) | is_selected[best_first]
    kept = np.sort(best_first[is_kept])
    indptr = equal_runs_indptr(pools.pool[kept])
    pool = indptr_to_row_ids(indptr)
    pool_length = np.diff(indptr)[pool]
    source = np.repeat(kept, pool_length)
    destination = kept[concatenate_ranges(indptr[pool], pool_length)]
    is_move = source != destination
    if len(pools.size) > settings.max_units_for_all_moves:
        is_move &= is_selected[source] | is_selected[destination]
    source = source[is_move]
    destination = destination[is_move]
    order = np.argsort(reduced_profit[source] - reduced_profit[destination], kind="stable")
    return source[order], destination[order]
