"""Deciding for a table of customers: each takes the allowed plan of the best net value."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Array, owners
from earmark._base.control import Control
from earmark._base.errors import InputError, SolverError, some
from earmark._base.hashing import fractions, mix_all
from earmark._base.words import counted
from earmark._campaign.dataset import Dataset, read_dataset
from earmark._campaign.inputs import open_inputs
from earmark._data.holdout import Holdout, held_out
from earmark._data.ids import part_ids
from earmark._data.parts import load, row_place
from earmark._decisions.stored import Stored
from earmark._engine.spread import Spread
from earmark._engine.threads import Threads
from earmark._problem.plan_search import TooHard
from earmark._problem.plans import Plans
from earmark._problem.shard import Choice, Pricing, Shard
from earmark._problem.sweep import best_choices
from earmark._report import lists
from earmark._rules import values
from earmark._rules.priced import Charging, Used
from earmark._tables.labels import match
from earmark._verify.audit import Audit, audit

_USE = {"rule": pl.String, "segment": pl.String, "action": pl.String, "customers": pl.Int64}


class Decided(NamedTuple):
    assignment: pl.DataFrame
    holdout: pl.DataFrame | None
    rules: pl.DataFrame
    objective: float
    net: float  # of the charges, and as a profit
    customers: int
    warnings: list[str]


@contextmanager
def priced_dataset(
    stored: Stored, tables: tuple[Any, Any, Any], warnings: list[str]
) -> Iterator[Dataset]:
    """Of customers, scores and history, in this process."""
    campaign = stored.deciding(*tables)
    also = [
        stored.campaign[key] for key in ("personalize_by", "holdout_by") if stored.campaign.get(key)
    ]
    inputs = open_inputs(campaign, warnings, also)
    if inputs.customers is not None:
        inputs = replace(inputs, customers=load(inputs.customers))
    with closing(Threads(None, Control())) as engine:
        try:
            yield read_dataset(campaign, inputs, engine, warnings, complete=False)
        except TooHard:
            raise InputError(
                "a customer or household has too many plans to search; tighten a cap"
            ) from None


def decide(
    stored: Stored, tables: tuple[Any, Any, Any], shape: Any, hold_out: bool = True
) -> Decided:
    warnings: list[str] = []
    if "history" in stored.inputs and tables[2] is None:
        warnings.append(
            "the campaign had a history, but none is given, so no earlier contact counts"
        )
    with priced_dataset(stored, tables, warnings) as dataset:
        lists.check_shape(dataset, shape)
        shards, charging = (
            dataset.shards,
            [c for c in dataset.constraints if isinstance(c, Charging)],
        )
        drawn = _group_policy(stored, dataset, warnings) if "groups" in stored.tables else None
        net = shards.keep(_net_values, charging, stored.prices["jitter"], drawn)
        choices = shards.keep(_choose, dataset.plans(), net, dataset.setting.customers)
        found = audit(dataset, choices, is_list=True)
        if found.max_violation:
            raise SolverError("a decision failed its recheck; please report this")
        warnings += _drift(stored, dataset, found)
        layout = lists.Layout(dataset.campaign.id, dataset.actions, shape, False)
        would, share = None, values.share(stored.campaign.get("holdout"))
        if share:
            column = stored.campaign.get("holdout_by") or dataset.campaign.id
            holdout = Holdout(share, str(column), dataset.campaign.seed)
            held = np.concatenate(dataset.parts.map(held_out, holdout))
            would = _held_rows(dataset, lists.as_frame(dataset, choices, layout), held, shape)
            if hold_out:
                choices = _without(dataset, choices, held)
                found = audit(dataset, choices, is_list=True)
        used = [
            own.use(reading)
            for own, reading in zip(dataset.constraints, found.readings, strict=True)
            if isinstance(own, Charging) and isinstance(reading, Used)
        ]
        empty = pl.DataFrame(schema=_USE | {"used": pl.Float64, "share": pl.Float64})
        rules = pl.concat([empty, *used], how="vertical_relaxed")
        return Decided(
            lists.as_frame(dataset, choices, layout),
            would,
            rules.with_columns(pl.col("share") * (1 - (share or 0))),
            dataset.sign * found.profit + 0.0,
            sum(net.map(_held_sum, choices)) if share else np.nan,
            dataset.customers,
            warnings,
        )


def _net_values(shard: Shard, charging: list[Charging], jitter: float, drawn: Any) -> Array:
    net = shard.profit.copy()
    for own in charging:
        own.charge(shard, net)
    if jitter:  # as the solver broke its ties
        net -= jitter * fractions(mix_all(shard.key[owners(shard.start)], shard.option))
    return net if drawn is None else _as_the_group(shard, net, *drawn)


def _choose(shard: Shard, plans: Plans | None, net: Array, customers: Any) -> Choice:
    free = Pricing(np.zeros(int(shard.place.max(initial=0)) + 1), 1.0)
    best = best_choices(shard._replace(profit=net), plans, free)
    stuck = np.flatnonzero(np.diff(shard.start) < shard.least)
    if plans is not None:
        stuck = np.r_[stuck, shard.member_start[:-1][best.lead == -np.inf]]
    if len(stuck):
        place = row_place(customers, int(shard.row[stuck].min()))
        raise InputError(
            f"{place}: no choice keeps this customer's `min_actions` and contact rules"
        )
    return Choice(best.held)


def _held_sum(net: Array, choice: Choice) -> float:
    return float(net[choice.held > 0].sum())


def _without(dataset: Dataset, choices: Spread[Choice], held: Array) -> Spread[Choice]:
    def clear(shard: Shard, choice: Choice) -> Choice:
        return Choice(choice.held * ~held[shard.row][owners(shard.start)])

    return dataset.shards.keep(clear, choices)


def _held_rows(dataset: Dataset, frame: pl.DataFrame, held: Array, shape: str) -> pl.DataFrame:
    """In a long list, one who would have got nothing has a row with no action."""
    if shape == "wide":
        return frame.filter(held)
    ids = pl.concat(dataset.parts.map(part_ids, dataset.campaign.id)).filter(held)
    return ids.to_frame().join(frame, on=ids.name, how="left", maintain_order="left_right")


def _group_policy(
    stored: Stored, dataset: Dataset, warnings: list[str]
) -> tuple[Array, Array, Array]:
    """Each customer's group, or -1; and the groups' pairs in order, with their probabilities."""
    column, groups = stored.campaign["personalize_by"], stored.frame("groups")
    table = load(dataset.setting.customers)
    labels, known = table.refuse_blanks(table.labels(column), column), groups["group"].unique()
    distinct, number = labels.unique().to_list(), {label: k for k, label in enumerate(known)}
    spelt = match(distinct, known, table.column(column).dtype.is_numeric())
    group = labels.replace_strict(
        distinct, [number.get(s, -1) for s in spelt], return_dtype=pl.Int64
    )
    if unseen := [repr(label) for label, hit in zip(distinct, spelt, strict=True) if hit is None]:
        warnings.append(
            f"`personalize_by` has no policy for {column} {some(sorted(unseen))}, so "
            f"{counted(int((group < 0).sum()), 'customer')} there are decided one by one"
        )
    key = groups["group"].replace_strict(number, return_dtype=pl.Int64).to_numpy() << 16
    order = np.argsort(key := key | groups["option"].to_numpy())
    return group.to_numpy(), key[order], groups["probability"].to_numpy()[order]


def _as_the_group(shard: Shard, net: Array, group: Array, keys: Array, chance: Array) -> Array:
    """Lay a group's probabilities end to end, and take those in which the customer's hash falls."""
    customer, reached = owners(shard.start), np.r_[0.0, np.cumsum(chance)]
    own = group[shard.row][customer]
    first, low, high = (
        reached[np.searchsorted(keys, own << 16 | option, side)]  # type: ignore[call-overload]
        for option, side in ((0, "left"), (shard.option, "left"), (shard.option, "right"))
    )
    luck = fractions(mix_all(shard.key, 1))[customer] - first
    return np.where(own < 0, net, np.where(np.floor(high + luck) > np.floor(low + luck), 1.0, -1.0))


def _drift(stored: Stored, dataset: Dataset, found: Audit) -> list[str]:
    solved, actions = stored.prices["customers"], dataset.actions
    rate = np.array(stored.prices["contacts"]) / max(solved, 1)
    now, people = (
        found.by_option / dataset.customers,
        1 / (1 / max(solved, 1) + 1 / dataset.customers),
    )
    luck = 0.02 * rate + 5 * np.sqrt(np.maximum(rate, now) / people) + 5 / people
    faults = [
        line
        for own, reading in zip(dataset.constraints, found.readings, strict=True)
        if isinstance(own, Charging) and isinstance(reading, Used)
        for line in own.drift(reading, rate @ actions.membership)
    ]
    moved = [
        f"{actions.options[k]} goes to {now[k]:.1%}, not {rate[k]:.1%}"
        for k in np.flatnonzero(np.abs(now - rate) > luck)
    ]
    if not (faults or moved):
        return []
    told = "; ".join([*moved[:3], *faults[:3]])
    return [f"these customers differ from those that were solved, so solve again: {told}"]
