"""A part of the customers as a shard: its eligible pairs, with numbers in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from earmark._base.arrays import Array, owners, starts
from earmark._base.errors import InputError
from earmark._base.jit import kernel
from earmark._data.long import ScoreRows, finite_numbers, join_scores
from earmark._data.parts import Part, load, row_place
from earmark._data.quantities import Quantities, Source
from earmark._data.sums import Sum
from earmark._problem.problem import Book
from earmark._problem.shard import Shard
from earmark._tables.table import Table


@dataclass(frozen=True)
class Recipe:
    """All that it takes to build any part's shard."""

    quantities: Quantities
    sign: float  # -1 where the objective is a cost
    least: int | str  # a number or a column, like `most`
    most: int | str
    id: str | None
    scores: Part | None  # long ones, for their rows' places
    sums: Sequence[Sum]  # a blank that one of these reads is an error
    books: Sequence[Book]
    home_grid: int
    grids: int


class _Pairs:
    """The candidate pairs of a part: every option if scores are wide, else the rows given."""

    def __init__(self, table: Table, recipe: Recipe, pieces: Sequence[ScoreRows | None]) -> None:
        self.table, self.recipe, quantities = table, recipe, recipe.quantities
        self.long = [name for name in quantities.columns if name in quantities.long]
        self.options = len(quantities.actions.options)
        self.rows = None
        if recipe.scores is not None and recipe.id is not None:
            rows = join_scores(pieces, len(self.long), recipe.scores, recipe.id, quantities.actions)
            self.rows = self._with_bundles(rows)

    def _with_bundles(self, rows: ScoreRows) -> ScoreRows:
        """A bundle whose value is no score needs no row."""
        quantities, count = self.recipe.quantities, len(self.table)
        for option in range(len(quantities.actions.names), self.options):
            column = quantities.objective.column[option]
            if column < 0 or quantities.columns[column] not in self.long:
                kept = rows.option != option
                blanks = np.full((len(self.long), count), np.nan)
                added = (
                    np.arange(count),
                    np.full(count, option, np.int16),
                    np.zeros(count, int),
                    blanks,
                )
                joined = [
                    np.concatenate([a[..., kept], b], -1) for a, b in zip(rows, added, strict=True)
                ]
                order = np.lexsort((joined[1], joined[0]))
                rows = ScoreRows(*(field.take(order, axis=-1) for field in joined))
        return rows

    def layout(self) -> tuple[Array, Array]:
        """Each customer's first pair, and the pairs' options."""
        count = len(self.table)
        if self.rows is None:
            every = np.arange(self.options, dtype=np.int16)
            return np.arange(count + 1) * self.options, np.tile(every, count)
        return np.searchsorted(self.rows.customer, np.arange(count + 1)), self.rows.option

    def find(self, pairs: Array, options: Array) -> Array:
        """The pairs of the same customers with other options; -1 where there is none."""
        if self.rows is None:
            return pairs - pairs % self.options + options
        keys = self.rows.customer.astype(np.int64) * self.options + self.rows.option
        wanted = keys[pairs] - self.rows.option[pairs] + options
        at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[at] == wanted, at, -1)

    def values(self, source: Source) -> Array:
        """By pair; NaN for a blank."""
        names, rows = self.recipe.quantities.columns, self.rows
        used = np.unique(source.column[source.column >= 0]).tolist()
        columns = {
            k: finite_numbers(self.table, names[k]) for k in used if names[k] not in self.long
        }
        if rows is None:
            found = np.empty((len(self.table), self.options))
            for j, k in enumerate(source.column.tolist()):
                found[:, j] = columns[k] if k >= 0 else source.constant[j]
            return found.ravel()
        borrowed = (source.origin != np.arange(self.options)).any()
        if len(used) == 1 and not columns and source.column.min() >= 0 and not borrowed:
            return rows.values[self.long.index(names[used[0]])].copy()
        found, column = source.constant[rows.option], source.column[rows.option]
        for k in used:
            own = np.flatnonzero(column == k)
            if k in columns:
                found[own] = columns[k][rows.customer[own]]
            else:
                at = self.find(own, source.origin[rows.option[own]]) if borrowed else own
                found[own] = rows.values[self.long.index(names[k]), at]
        return found

    def place(self, pair: int, source: Source) -> str:
        start, option = self.layout()
        name = self.recipe.quantities.columns[source.column[option[pair]]]
        if self.rows is None or self.recipe.scores is None or name not in self.long:
            return self.table.place(int(np.searchsorted(start, pair, "right")) - 1, name)
        at = self.find(np.array([pair]), source.origin[option[[pair]]])[0]
        return row_place(self.recipe.scores, int(self.rows.row[at]), name)


def build_shard(
    part: Part, recipe: Recipe, key: Array, held: Array | None, *cells_then_scores: Array
) -> Shard:
    quantities, actions = recipe.quantities, recipe.quantities.actions
    counts = [limit for limit in (recipe.least, recipe.most) if isinstance(limit, str)]
    table = load(part, [*(c for c in quantities.columns if c not in quantities.long), *counts])
    cells = np.array(cells_then_scores[: recipe.grids], np.int32)
    pairs = _Pairs(table, recipe, cells_then_scores[recipe.grids :])  # type: ignore[arg-type]
    (start, option), profit = pairs.layout(), pairs.values(quantities.objective)
    if recipe.sign < 0:
        profit = 0.0 - profit
    for bundle, parts in actions.bundles.items():
        own = np.flatnonzero(option == actions.index[bundle])
        for action in parts:
            at = pairs.find(own, np.full(len(own), actions.index[action]))
            profit[own[(at < 0) | np.isnan(profit[at])]] = np.nan
    least, most = _action_limits(table, recipe)
    if held is not None:
        profit[held[owners(start)]], least[held] = np.nan, 0
    eligible = ~np.isnan(profit)

    amounts = np.empty((len(quantities.channels), len(profit)))
    for q, source in enumerate(quantities.channels):
        amounts[q] = pairs.values(source)
        if (blank := np.isnan(amounts[q])).any():
            for pair in _needed(np.flatnonzero(blank & eligible), q, start, option, cells, recipe):
                cell = pairs.place(pair, source)
                raise InputError(f"{cell}: blank, but a rule needs it for this customer")
            amounts[q, blank] = 0.0
    if not eligible.all():
        kept = np.flatnonzero(eligible)
        start, option, profit = np.searchsorted(kept, start), option[kept], profit[kept]
        amounts = amounts.take(kept, axis=1)

    place = np.empty((len(recipe.books), len(option)), np.uint32)
    for b, book in enumerate(recipe.books):
        _place(start, option, cells[book.grid], book.first, book.classes, book.class_of, place[b])
    return Shard(
        *(start, np.array(option), profit, amounts, least, most, np.array(key)),
        row=np.arange(table.offset, table.offset + len(table)),
        cells=cells,
        home=cells[recipe.home_grid],
        place=place,
        channel=np.array([book.channel for book in recipe.books]),
        widest=max(int(np.diff(start).max()), 1),
    )


def _needed(
    pairs: Array, channel: int, start: Array, option: Array, cells: Array, recipe: Recipe
) -> list[int]:
    """The first of these pairs whose amount each sum reads."""
    customer, found = np.searchsorted(start, pairs, "right") - 1, []
    for own in recipe.sums:
        covered = own.segments.of_cell[cells[own.segments.grid, customer]] >= 0
        reads = np.isin(option[pairs], owners(own.start)[own.channel == channel])
        found += pairs[covered & reads][:1].tolist()
    return sorted(found)


def _action_limits(table: Table, recipe: Recipe) -> tuple[Array, Array]:
    def limit(given: int | str) -> Array:
        if isinstance(given, int):
            return np.array([float(given)])
        values = table.refuse_blanks(table.numbers(given), given).to_numpy()
        if (bad := (values < 0) | (values % 1 != 0)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{table.place(row, given)}: {values[row]:g} is not a number of actions"
            )
        return values

    least, most, actions = limit(recipe.least), limit(recipe.most), recipe.quantities.actions
    if (least > most).any():
        raise InputError(
            f"{table.place(int((least > most).argmax()))}: min_actions is above max_actions"
        )
    if actions.bundles and (least > 1).any():
        raise InputError("`min_actions` cannot be above 1 with bundles: a bundle counts as one")
    options = len(actions.options)
    clipped = np.minimum(least, options + 1), np.minimum(most, 1 if actions.bundles else options)
    least, most = (np.broadcast_to(v, len(table)).astype(np.int16) for v in clipped)
    return least, most


@kernel
def _place(
    start: Array,
    option: Array,
    cell: Array,
    first: int,
    classes: int,
    class_of: Array,
    place: Array,
) -> None:
    for customer in range(len(cell)):
        for pair in range(np.uint64(start[customer]), np.uint64(start[customer + 1])):
            place[pair] = first + cell[customer] * classes + class_of[np.uint64(option[pair])]


def join_shards(pieces: Sequence[Shard]) -> Shard:
    """Of customers who are units of their own."""
    by_item = (
        "option",
        "profit",
        "amounts",
        "least",
        "most",
        "key",
        "row",
        "cells",
        "home",
        "place",
    )
    return pieces[0]._replace(
        start=starts(np.concatenate([np.diff(piece.start) for piece in pieces])),
        widest=max(piece.widest for piece in pieces),
        **{name: np.concatenate([getattr(p, name) for p in pieces], -1) for name in by_item},
    )
