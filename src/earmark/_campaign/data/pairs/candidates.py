"""List the candidate pairs of one part of the customers, and read their numbers.

A candidate becomes an eligible pair if its objective is not blank.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.parts import Part, row_place
from earmark._campaign.data.pairs.registry import CONSTANT, NumberSource, QuantityRegistry
from earmark._campaign.data.scores.long_scores import ScoreRows, finite_numbers
from earmark._io.tables.table import Table
from earmark._runtime.arrays import Floats, Ints

NO_PAIR = -1  # this stands for a pair that does not exist
_NUMBERS_AT_ONCE = 2**17  # columns are copied in blocks of this size, which stay in the cache
_MIN_ROWS_AT_ONCE = 2**12  # with fewer rows in a block, the calls would cost more than the copying


class AllPairs(NamedTuple):
    """`AllPairs` pair each of some customers with every option. Shards share these arrays."""

    indptr: Ints  # (customers + 1,)
    option: Ints  # (pairs,)

    @classmethod
    def of(cls, customers: int, options: int) -> "AllPairs":
        option = np.tile(np.arange(options, dtype=np.int16), customers)
        return cls(np.arange(customers + 1) * options, option)


class WidePairs:
    """`WidePairs` pair every customer with every option, and read the customers' own columns."""

    def __init__(self, customers: Table, quantities: QuantityRegistry, pairs: AllPairs) -> None:
        """`pairs` must have been made for at least as many customers as this table has."""
        self._customers = customers
        self._columns = quantities.columns
        self._options = len(quantities.actions.options)
        self.indptr = pairs.indptr[: len(customers) + 1]
        self.option = pairs.option[: self.indptr[-1]]

    def with_option(self, pairs: Ints, options: Ints) -> Ints:
        """Return the pairs that have the same customers as `pairs`, and these options."""
        return pairs - pairs % self._options + options

    def values(self, source: NumberSource) -> Floats:
        """Return each pair's number, or NaN for a blank."""
        numbers = {
            k: finite_numbers(self._customers, self._columns[k]) for k in _columns_used(source)
        }
        values = np.empty((len(self._customers), self._options))
        rows_at_once = max(_NUMBERS_AT_ONCE // self._options, _MIN_ROWS_AT_ONCE)
        for first in range(0, len(values), rows_at_once):
            block = values[first : first + rows_at_once]
            arrays = {k: each.slice(first, len(block)).to_numpy() for k, each in numbers.items()}
            for option, column in enumerate(source.column.tolist()):
                block[:, option] = arrays.get(column, source.constant[option])
        return values.ravel()

    def place(self, pair: int, source: NumberSource) -> str:
        """Return where a pair's number stands in its table, for a message."""
        customer, option = divmod(pair, self._options)
        return self._customers.place(customer, self._columns[source.column[option]])


class LongPairs:
    """`LongPairs` are the rows of long scores. Their methods mean what those of `WidePairs` do."""

    def __init__(
        self, customers: Table, quantities: QuantityRegistry, scores: Part, rows: ScoreRows
    ) -> None:
        self._customers = customers
        self._scores = scores
        self._columns = quantities.columns
        self._long_columns = long_columns(quantities)
        self._options = len(quantities.actions.options)
        for bundle in range(len(quantities.actions.names), self._options):
            column = quantities.objective.column[bundle]
            if column == CONSTANT or self._columns[column] not in self._long_columns:
                rows = _with_row_for_everyone(rows, bundle, len(customers))
        self._rows = rows
        self.indptr = np.searchsorted(rows.customer, np.arange(len(customers) + 1, dtype=np.int32))
        self.option = rows.option

    def with_option(self, pairs: Ints, options: Ints) -> Ints:
        """Return the pairs of the same customers with these options, or `NO_PAIR` for none."""
        keys = self._rows.customer.astype(np.int64) * self._options + self.option
        wanted = keys[pairs] - self.option[pairs] + options
        nearest = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[nearest] == wanted, nearest, NO_PAIR)

    def values(self, source: NumberSource) -> Floats:
        names = {column: self._columns[column] for column in _columns_used(source)}
        reads_other_rows = bool((source.origin != np.arange(self._options)).any())
        if len(names) == 1 and source.column.min() >= 0 and not reads_other_rows:
            [name] = names.values()
            if name in self._long_columns:  # the usual case, which needs no indexing
                return self._long_values(name)

        values = source.constant[self.option]
        column_of_pair = source.column[self.option]
        for column, name in names.items():
            pairs = np.flatnonzero(column_of_pair == column)
            if name in self._long_columns:
                sources = self._source_pairs(pairs, source) if reads_other_rows else pairs
                values[pairs] = self._long_values(name)[sources]
            else:
                by_customer = finite_numbers(self._customers, name).to_numpy()
                values[pairs] = by_customer[self._rows.customer[pairs]]
        return values

    def place(self, pair: int, source: NumberSource) -> str:
        name = self._columns[source.column[self.option[pair]]]
        if name not in self._long_columns:
            return self._customers.place(int(self._rows.customer[pair]), name)
        [source_pair] = self._source_pairs(np.array([pair]), source)
        return row_place(self._scores, int(self._rows.row[source_pair]), name)

    def _long_values(self, name: str) -> Floats:
        """Return a new array of a column of the scores, with NaN for a blank."""
        chunks = self._rows.values[self._long_columns.index(name)].get_chunks()
        return np.concatenate([chunk.to_numpy() for chunk in chunks])

    def _source_pairs(self, pairs: Ints, source: NumberSource) -> Ints:
        """Return the pairs whose rows of the scores hold these pairs' numbers.

        A pair normally reads its own row, but a bundle may read the row of one of its actions.
        """
        return self.with_option(pairs, source.origin[self.option[pairs]])


CandidatePairs = WidePairs | LongPairs


def long_columns(quantities: QuantityRegistry) -> list[str]:
    """List the columns of long scores that are read, in the order of `ScoreRows.values`."""
    return [name for name in quantities.columns if name in quantities.long_columns]


def _columns_used(source: NumberSource) -> Sequence[int]:
    return np.unique(source.column[source.column >= 0]).tolist()


def _with_row_for_everyone(rows: ScoreRows, bundle: int, customers: int) -> ScoreRows:
    """Give every customer a blank row for a bundle whose value does not come from the scores."""
    blank = ScoreRows(
        customer=np.arange(customers, dtype=np.int32),
        option=np.full(customers, bundle, np.int16),
        row=np.zeros(customers, int),
        values=[pl.Series(np.full(customers, np.nan))] * len(rows.values),
    )
    both = ScoreRows.concat([rows.take(np.flatnonzero(rows.option != bundle)), blank])
    return both.take(np.lexsort((both.option, both.customer)))
