"""A part's numbers as a shard, in the user's units, and what the shards hold overall."""

from typing import NamedTuple

import numpy as np

from earmark._base.errors import InputError
from earmark._base.jit import kernel
from earmark._campaign.layout import Layout
from earmark._data.parts import Part, load
from earmark._problem.arrays import Array, Shard, customer_shard
from earmark._tables.table import Table

_LARGEST = 1e100


class Survey(NamedTuple):
    """By (cell, channel, option), over eligible customers. Surveys add up."""

    gross: Array  # the sum of the amounts' sizes
    nonzero: Array
    negative: Array
    typical: list[float]  # of each shard, a middling profit's size
    stuck: list[str]  # customers with fewer eligible actions than their minimum


def build_shard(part: Part, cell: Array, layout: Layout, needed: Array) -> Shard:
    """`needed` says which (cell, channel, option) some rule reads: a blank there is an error."""
    limits = [limit for limit in (layout.least, layout.most) if isinstance(limit, str)]
    table = load(part, layout.quantities + limits)
    count, options = len(table), len(layout.options)
    columns = {name: _finite(table, name) for name in layout.quantities}

    profit = np.empty((count, options))
    for j, term in enumerate(layout.objective):
        np.multiply(columns[term] if isinstance(term, str) else term, layout.sign, profit[:, j])
    for j, actions in enumerate(layout.parts[len(layout.actions) :], len(layout.actions)):
        for action in actions:
            profit[np.isnan(profit[:, layout.actions.index(action)]), j] = np.nan
    ineligible = np.isnan(profit)
    np.copyto(profit, -np.inf, where=ineligible)

    amounts = np.zeros((count, len(layout.channels), options))
    for q, channel in enumerate(layout.channels):
        for j, name in enumerate(channel):
            if name is not None:
                blank = np.isnan(columns[name])
                if (
                    blank.any()
                    and (bad := blank & ~ineligible[:, j] & needed[cell, q + 1, j]).any()
                ):
                    place = table.place(int(bad.argmax()), name)
                    raise InputError(f"{place}: blank, but a rule needs it for this customer")
                amounts[:, q, j] = np.where(blank | ineligible[:, j], 0.0, columns[name])
    return customer_shard(profit, amounts, cell, *_action_limits(table, layout))


def _finite(table: Table, name: str) -> Array:
    values = table.numbers(name)
    if max(abs(float(v or 0)) for v in (values.min(), values.max())) > _LARGEST:  # type: ignore[arg-type]
        place = table.place(int(values.abs().arg_max() or 0), name)
        raise InputError(
            f"{place}: numbers beyond {_LARGEST:g} count as infinity, which is not allowed"
        )
    return values.to_numpy()


def _action_limits(table: Table, layout: Layout) -> tuple[Array, Array]:
    def limit(given: int | str) -> Array:
        if isinstance(given, int):
            return np.array([given])
        values = table.refuse_blanks(table.numbers(given), given).to_numpy()
        if (bad := (values < 0) | (values % 1 != 0)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{table.place(row, given)}: {values[row]:g} is not a number of actions"
            )
        return values

    least, most = limit(layout.least), limit(layout.most)
    if (least > most).any():
        raise InputError(
            f"{table.place(int((least > most).argmax()))}: min_actions is above max_actions"
        )
    if layout.bundled and (least > 1).any():
        raise InputError("`min_actions` cannot be above 1 with bundles: a bundle counts as one")
    options = len(layout.options)
    clipped = np.minimum(least, options + 1), np.minimum(most, 1 if layout.bundled else options)
    least, most = (np.broadcast_to(v, len(table)).astype(np.int16) for v in clipped)
    return least, most


def survey(shard: Shard, part: Part, shape: tuple[int, int, int]) -> Survey:
    gross, nonzero, negative = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    stuck = _survey(shard, gross, nonzero, negative)
    gross[:, 0] = nonzero[:, 0]
    sample = shard.profit[:: max(len(shard.profit) // 2000, 1)]
    typical = []
    # A customer's best profit sets the scale, so that "never" written as -1e9 does not.
    for values in (sample.max(axis=1), sample, shard.profit):
        if len(sizes := np.abs(values[np.isfinite(values) & (values != 0)])):
            typical = [float(np.median(sizes))]
            break
    return Survey(gross, nonzero, negative, typical, [row_place(part, stuck)] if stuck >= 0 else [])


def row_place(part: Part, row: int, column: str | None = None) -> str:
    return load(part.slice(row, 1), []).place(0, column)


@kernel
def _survey(shard: Shard, gross: Array, nonzero: Array, negative: Array) -> int:
    stuck = -1
    for i in range(len(shard.cell)):
        cell, eligible = shard.cell[i], 0
        for j in range(shard.profit.shape[1]):
            if shard.profit[i, j] > -np.inf:
                eligible += 1
                nonzero[cell, 0, j] += 1
                for q in range(shard.amounts.shape[1]):
                    amount = shard.amounts[i, q, j]
                    gross[cell, q + 1, j] += abs(amount)
                    nonzero[cell, q + 1, j] += amount != 0
                    negative[cell, q + 1, j] += amount < 0
        if eligible < shard.least[i] and stuck < 0:
            stuck = i
    return stuck
