"""From a solved dataset to what is stored of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from earmark._base.arrays import owners
from earmark._base.keys import Model
from earmark._campaign.compile import Prices
from earmark._campaign.dataset import Dataset
from earmark._campaign.model import KINDS, TABLE_KEYS, Campaign
from earmark._data.parts import load
from earmark._data.sums import Sent, Sum
from earmark._decisions.bans import with_bans
from earmark._decisions.sources import described
from earmark._decisions.stored import Stored
from earmark._engine.spread import Spread
from earmark._problem.shard import Choice, Shard
from earmark._rules.on_totals import OnTotals
from earmark._rules.priced import Priced
from earmark._tables.identity import Settled, resemble
from earmark._tables.labels import as_text
from earmark._tables.source import TableFile

_MOST_LABELS_KEPT = (
    1000  # of a column; in one with more, such as of postcodes, a new one is no news
)


def capture(
    dataset: Dataset,
    prices: Prices,
    jitter: float,
    doubts: list[str],
    policy: Spread[Choice] | None,
    listed: Spread[Choice],
    fingerprints: Mapping[str, Any],
    rules_table: pl.DataFrame,
) -> Stored:
    """`jitter` is the profit that a pair's hash is worth; `policy` is on the groups, if any."""
    campaign, actions = dataset.campaign, dataset.actions
    totalled = [own for own in dataset.constraints if isinstance(own, OnTotals)]
    sums = dataset.shards.share([own.sums[0] for own in totalled])
    found = dataset.shards.map(_totals, listed, sums, len(actions.options))
    *used, contacts, profit = (np.sum(field, axis=0) for field in zip(*found, strict=True))
    rules = [
        Priced.of(own, prices.get(own.name), total, dataset.grids[own.segments.grid], actions)
        for own, total in zip(totalled, used, strict=True)
    ]
    campaign_keys = _campaign_keys(campaign)
    record = {
        "rules": with_bans([_keys(rule) for rule in rules], campaign_keys, rules_table),
        "labels": _labels_met(dataset),
        "jitter": jitter,
        "doubts": doubts,
        "long": dataset.inputs.scores is not None,
        "customers": dataset.customers - dataset.held_out,
        "options": actions.options,
        "contacts": contacts.tolist(),
        "objective": (dataset.sign * profit).tolist(),
    }
    inputs, tables = _inputs(dataset, fingerprints)
    if dataset.groups and policy is not None:
        tables["groups"] = _groups(dataset, policy)
    return Stored(campaign_keys, inputs, record, dict(tables))


def _totals(shard: Shard, choice: Choice, sums: list[Sum], options: int) -> list[Any]:
    sent = Sent(shard, choice)
    by_option = (np.bincount(sent.option, own, options) for own in (None, shard.profit[sent.pair]))
    return [*(own.of(sent).total for own in sums), *by_option]


def _keys(model: Model) -> dict[str, Any]:
    return {
        key: getattr(model, key)
        for key in type(model).model_fields
        if key in model.model_fields_set
    }


def _campaign_keys(campaign: Campaign) -> dict[str, Any]:
    keys = {key: value for key, value in _keys(campaign).items() if key not in TABLE_KEYS}
    keys |= {kind.kind: [] for kind in KINDS} | {"bundle": [_keys(own) for own in campaign.bundle]}
    for name, rule in campaign.rules.items():
        own = _keys(rule) | {"name": name}
        keys[rule.kind].append(
            own | {key: described(own[key]) for key in rule.table_keys if key in own}
        )
    return keys


def _labels_met(dataset: Dataset) -> dict[str, Any]:
    """By column that a `where` tests for labels, or that forms groups: the fields of `Settled`."""
    met = {}
    for grid in dataset.grids:
        for name in grid.labels.columns:
            spelling = grid.style.spelling(name)
            if not spelling.named and name != dataset.campaign.personalize_by:
                continue
            labels = grid.labels[name].drop_nulls().unique().sort()
            is_whole = name not in grid.merged and len(labels) <= _MOST_LABELS_KEPT
            if not is_whole:
                named = pl.Series(list(spelling.named), dtype=pl.String)
                labels = labels.filter(resemble(labels, named, spelling))
            closed = is_whole and bool(spelling.named) and not spelling.identifies
            met[name] = Settled(labels.to_list(), name in grid.numeric, closed)._asdict()
    return met


def _inputs(
    dataset: Dataset, fingerprints: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, pl.DataFrame]]:
    """A file is fingerprinted. What cannot be read again is copied, as is the catalog."""
    campaign, inputs, actions = dataset.campaign, dataset.inputs, dataset.actions
    keys = [name for name in (campaign.id, actions.column) if name]
    parts = {"customers": inputs.customers, "scores": inputs.scores}
    if campaign.scores is None and inputs.scores is not None:
        parts = {"customers": inputs.scores}
    history = dataset.setting.history
    parts |= {"catalog": actions.catalog, "history": None if history is None else history.table}
    noted, tables = {}, {}
    for key, part in ((key, part) for key, part in parts.items() if part is not None):
        fingerprint = fingerprints.get(key)
        noted[key] = {"file": described(getattr(campaign, key)), "fingerprint": fingerprint}
        lost = key not in fingerprints and isinstance(getattr(campaign, key), TableFile)
        if (fingerprint is None and not lost) or key == "catalog":
            whole = key in ("catalog", "history")
            used = [*keys, *inputs.traits, *inputs.amounts]
            frame = (load(part) if whole else load(part, used).only(used)).frame
            frame = frame.with_columns(
                as_text(c, key) for c in frame if c.dtype == pl.Object and not whole
            )
            tables[key] = pl.DataFrame([c for c in frame if c.dtype != pl.Object])
            noted[key]["decimal"] = part.style.decimal
            noted[key]["date_order"] = part.style.date_order
    if actions.catalog is not None and actions.as_stored(actions.names).dtype.is_integer():
        named = actions.catalog.column(actions.column)
        if (whole_numbers := named.cast(pl.Int64, strict=False)).count() == len(
            named
        ) and named.dtype == pl.String:
            tables["catalog"] = tables["catalog"].with_columns(whole_numbers)
    return noted, tables


def _groups(dataset: Dataset, policy: Spread[Choice]) -> pl.DataFrame:
    """Every pair that a group may get, with its probability."""
    assert dataset.groups
    shards, labels = dataset.groups.shards, dataset.grids[dataset.groups.grid].labels[:, 0]
    return pl.DataFrame(
        {
            "group": labels.gather(np.concatenate([own.row[owners(own.start)] for own in shards])),
            "option": np.concatenate([own.option for own in shards]),
            "probability": np.concatenate([own.probabilities() for own in policy.items]),
        }
    )
