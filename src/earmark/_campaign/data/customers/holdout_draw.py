"""Draw the control group from hashes of the ids and the seed, so that every run agrees."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.conditions import Condition
from earmark._campaign.data.customers.grids import Grid, GridRequest, find_grid
from earmark._campaign.data.customers.households import (
    find_household_grid,
    find_ignoring_punctuation,
)
from earmark._campaign.data.customers.ids import Seed, comparable_ids, hash_ids
from earmark._campaign.data.customers.parts import Part, load_part
from earmark._campaign.data.customers.segments import find_segments, refuse_blank_cells
from earmark._io.labels.index import LabelIndex
from earmark._io.labels.normal_forms import canonical_forms, loose_forms
from earmark._io.labels.spelling import Spelling
from earmark._runtime.arrays import Bools, Hashes, Ints, is_among, split_by_lengths
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.hashing import mix_array, to_uniform_array

_SALT = 2**40  # this makes the draw independent of the hashes that break ties


class HoldoutSpec(NamedTuple):
    """A `HoldoutSpec` holds a campaign's keys for drawing its control group."""

    share: float
    id: str
    household_column: str | None  # customers who share a label here are held out together
    where: Mapping[str, Condition]  # only customers who meet these can be drawn
    seed: Seed

    @property
    def drawn_column(self) -> str:
        """Return the column whose labels are hashed for the draw."""
        return self.household_column or self.id

    def draw_hashes(self, labels: pl.Series, spelling: Spelling) -> Hashes:
        """Hash each label as it is spelt. The draws that users have stored rely on that."""
        if spelling.strictness == "loose":
            labels = loose_forms(labels)
        return hash_ids(labels, self.seed)

    def is_held_out(self, hashes: Hashes) -> Bools:
        return to_uniform_array(mix_array(hashes, _SALT)) < self.share


class EarlierDraw(NamedTuple):
    """An `EarlierDraw` records who took part in a solve's draw.

    Those customers keep their outcome, however a later table spells them.
    """

    ids: LabelIndex
    households: LabelIndex | None  # None without `holdout_by`, or if the solve did not store them
    household_hashes: Hashes | None  # (customers,) the hash of each one's household
    candidates: "DrawCandidates | None"  # None if anyone could be drawn


class DrawCandidates(NamedTuple):
    """`DrawCandidates` hold the sorted hashes of who could be drawn, and of who was exempt."""

    included: Hashes
    exempt: Hashes


@dataclass(frozen=True)
class HoldoutDraw:
    """A `HoldoutDraw` says which customers are held out."""

    spec: HoldoutSpec
    hashes: Sharded[Hashes]  # by part: (customers,) a hash of the id or of the household
    is_held_out: Sharded[Bools]
    count: int  # the number of customers who are held out
    households: Grid | None
    where_grid: Grid | None = None  # the grid of the columns that `holdout_where` reads
    is_candidate: Bools | None = None  # (customers,) who could be drawn; None if anyone could

    def held_out_rows(self) -> Ints:
        return np.flatnonzero(np.concatenate(self.is_held_out.gather()))


def draw_holdout(
    spec: HoldoutSpec,
    table: Part,
    parts: Sharded[Part],
    locked_in: Ints | None,
    earlier: EarlierDraw | None,
    warnings: list[str],
) -> HoldoutDraw:
    """Draw the control group. `locked_in` has the rows of customers who must get something."""
    households = None
    if spec.household_column:
        households = find_household_grid(table, parts, [spec.household_column], -1, warnings)
        hashes = _household_hashes(spec, households, table, earlier, warnings)
    elif earlier is not None:
        all_hashes = _returning_id_hashes(spec, table, earlier, warnings)
        hashes = parts.per_shard(split_by_lengths(all_hashes, parts.map(len)))
    else:
        hashes = parts.persist(_id_hashes, spec)
        untidy = pl.concat(parts.map(_untidy_ids, spec.id))
        warnings.extend(_untidy_warnings(untidy, table, spec.id))
    is_held_out = hashes.persist(spec.is_held_out)
    draw = HoldoutDraw(
        spec, hashes, is_held_out, count=int(sum(is_held_out.map(np.sum))), households=households
    )
    if locked_in is None and not spec.where:
        return draw
    where_grid = find_grid(
        table, parts, [GridRequest([], spec.where)], number=-1, warnings=warnings
    )
    where_grid = replace(where_grid, is_fresh_solve=earlier is None)
    covered = find_segments("holdout_where", [], spec.where, where_grid, table, warnings)
    qualifies = covered.of_cell[where_grid.cell_of_customer] >= 0
    return replace(_with_exemptions(draw, qualifies, locked_in, earlier), where_grid=where_grid)


def _with_exemptions(
    draw: HoldoutDraw, qualifies: Bools, locked_in: Ints | None, earlier: EarlierDraw | None
) -> HoldoutDraw:
    """Exempt the households in which a member is locked in or fails `holdout_where`.

    Those who took part in an earlier draw keep the status that they had.
    """
    by_part = draw.hashes.gather()
    hashes = np.concatenate(by_part)
    is_unlocked = np.ones(len(hashes), bool)
    is_unlocked[[] if locked_in is None else locked_in] = False
    is_candidate = ~is_among(hashes, hashes[~(qualifies & is_unlocked)])
    if earlier is not None and earlier.candidates is not None:
        is_candidate |= is_among(hashes, earlier.candidates.included) & is_unlocked
        is_candidate &= ~is_among(hashes, earlier.candidates.exempt)
    is_held_out = draw.spec.is_held_out(hashes) & is_candidate
    return replace(
        draw,
        is_held_out=draw.hashes.per_shard(
            split_by_lengths(is_held_out, [len(part) for part in by_part])
        ),
        count=int(is_held_out.sum()),
        is_candidate=is_candidate,
    )


def _id_hashes(part: Part, spec: HoldoutSpec) -> Hashes:
    return spec.draw_hashes(comparable_ids(part, spec.id), part.style.spelling(spec.id))


def _returning_id_hashes(
    spec: HoldoutSpec, table: Part, earlier: EarlierDraw, warnings: list[str]
) -> Hashes:
    """Hash the ids, using the earlier draw's spelling for those who took part in it."""
    customers = load_part(table, [spec.id])
    ids = _as_drawn(
        customers.ids(spec.id),
        earlier.ids,
        place=customers.column_place(spec.id),
        numeric=customers.is_numeric(spec.id),
        warnings=warnings,
    )
    return spec.draw_hashes(ids, earlier.ids.spelling)


def _household_hashes(
    spec: HoldoutSpec, grid: Grid, table: Part, earlier: EarlierDraw | None, warnings: list[str]
) -> Sharded[Hashes]:
    """Give each customer the hash of their household."""
    households = grid.column(spec.drawn_column)
    labels = households.text
    refuse_blank_cells("`holdout_by`", spec.drawn_column, labels.is_null().to_numpy(), grid, table)
    if earlier is None:
        warnings.extend(_untidy_warnings(_untidy(labels), table, spec.drawn_column))
    elif earlier.households is not None:
        labels = _as_drawn(
            labels,
            earlier.households,
            place=households.place,
            numeric=households.is_numeric,
            warnings=warnings,
        )
        labels = _as_punctuated_in_draw(labels, earlier.households)
    hashes = spec.draw_hashes(labels, households.spelling)
    if earlier is not None and earlier.households is None:
        _inherit_from_members(hashes, grid, table, spec.id, earlier)
    return grid.cells.persist(_hashes_of_cells, grid.cells.broadcast(hashes))


def _as_drawn(
    labels: pl.Series, drawn: LabelIndex, place: str, numeric: bool, warnings: list[str]
) -> pl.Series:
    """Return the labels, in the earlier draw's spelling where it has them."""
    if labels.dtype.is_integer() and drawn.labels.dtype.is_integer():
        return labels
    found = drawn.find_one_to_one(labels, place, numeric)
    warnings.extend(found.matches.warnings(place, drawn.spelling))
    return drawn.at(found.position).fill_null(labels.cast(pl.String))


def _as_punctuated_in_draw(labels: pl.Series, drawn: LabelIndex) -> pl.Series:
    """Return the labels, respelling each that is a drawn household but for its punctuation."""
    if drawn.spelling.strictness == "exact" or labels.dtype != pl.String:
        return labels
    drawn_labels = drawn.labels.cast(pl.String)
    position = find_ignoring_punctuation(labels, drawn_labels)
    is_drawn = labels.is_in(drawn_labels.implode())
    return labels.zip_with(is_drawn, drawn.at(position).cast(pl.String).fill_null(labels))


def _inherit_from_members(
    hashes: Hashes, grid: Grid, table: Part, id: str, earlier: EarlierDraw
) -> None:
    """Give a household that seems new the hash that one of its members had in the earlier draw.

    This is for solves that did not store the households' labels. It changes `hashes` in place.
    """
    assert earlier.household_hashes is not None
    customers = load_part(table, [id])
    position = earlier.ids.find_one_to_one(
        customers.ids(id), customers.column_place(id), customers.is_numeric(id)
    ).position
    seems_new = ~is_among(hashes, earlier.household_hashes)
    returning = (position >= 0) & seems_new[grid.cell_of_customer]
    hashes[grid.cell_of_customer[returning]] = earlier.household_hashes[position[returning]]


def _hashes_of_cells(cells: Ints, hashes: Hashes) -> Hashes:
    return hashes[cells]


def _untidy_ids(part: Part, column: str) -> pl.Series:
    return _untidy(comparable_ids(part, column))


def _untidy(labels: pl.Series) -> pl.Series:
    """Return the first label, if any, that is not in its canonical form."""
    return labels.filter(labels != canonical_forms(labels)).head(1)


def _untidy_warnings(untidy: pl.Series, table: Part, column: str) -> list[str]:
    spelling = table.style.spelling(column)
    if untidy.is_empty() or spelling.strictness:
        return []
    return [
        f"{table.name}, column {column!r}: the holdout is drawn from {untidy[0]!r} as it is spelt, "
        f"so a solve with {canonical_forms(untidy)[0]!r} would draw anew; tidy the column, or "
        f"{spelling.advice_to_set('loose')}"
    ]
