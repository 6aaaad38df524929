"""Make a stored policy from a dataset that was solved, or to which a policy was applied."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.actions.locks import Locks
from earmark._campaign.data.customers.grids import Grid
from earmark._campaign.data.customers.parts import Part
from earmark._campaign.data.pairs.sums import ChosenPairs, Sum
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.keys.campaign import TABLE_KEYS, Campaign
from earmark._campaign.rules.registry import KINDS
from earmark._campaign.rules.stored.prices import PricedRule
from earmark._campaign.rules.totals import TotalsConstraint
from earmark._io.files.fingerprints import Fingerprint
from earmark._io.labels.normal_forms import resemble
from earmark._io.labels.spelling import KnownLabels
from earmark._io.tables.source import TableFile, underlying_source
from earmark._optimizer.problem.shard import Choice, Shard
from earmark._planning.analysis.prices import SolvedPrices
from earmark._runtime.arrays import Floats, Ints, indptr_to_row_ids
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.validation import given_keys
from earmark._serving.bans import with_bans
from earmark._serving.policy.files import FORMAT_VERSION, StoredFile
from earmark._serving.policy.inputs import (
    add_formats_to_note,
    copy_table,
    describe_source,
)
from earmark._serving.policy.records import InputNote, StoredPrices
from earmark._serving.policy.stored_policy import RULES_TABLE, SMALL_TABLES, StoredPolicy

# A column with more labels than this, such as of postcodes, is expected to gain new ones.
_MAX_STORED_LABELS = 1000


class _ListTotals(NamedTuple):
    """`_ListTotals` are the sums over a list, or over one shard's part of it."""

    used_by_rule: list[Floats]  # for each rule, segments x slots
    contacts: Ints  # options
    profit: Floats  # options


def capture_policy(
    dataset: Dataset,
    solved: SolvedPrices,
    group_policy: Sharded[Choice] | None,
    listed: Sharded[Choice],
    fingerprints: Mapping[str, Fingerprint | None],
    rules_table: pl.DataFrame,
) -> StoredPolicy:
    """Return the stored policy of a solve, whose list is `listed`.

    `group_policy` is the fractional solution of a campaign with `personalize_by`.
    """
    constraints = [rule for rule in dataset.constraints if isinstance(rule, TotalsConstraint)]
    totals = _list_totals(dataset, listed, [rule.sums[0] for rule in constraints])
    priced_rules = [
        _priced_rule(rule, solved, used, dataset)
        for rule, used in zip(constraints, totals.used_by_rule, strict=True)
    ]
    used_by_history = {rule.name: pl.Series(rule.used_by_history.ravel()) for rule in constraints}
    campaign_keys = _campaign_keys(dataset.campaign)
    prices = StoredPrices(
        rules=with_bans(priced_rules, campaign_keys, rules_table, used_by_history),
        labels=_solved_labels(dataset),
        jitter=solved.jitter,
        doubts=solved.doubts,
        long=dataset.inputs.scores is not None,
        customers=dataset.customer_count - dataset.held_out_count,
        options=dataset.actions.options,
        contacts=totals.contacts.tolist(),
        objective=(dataset.sign * totals.profit).tolist(),
        locks_digest=_locks_digest(dataset.context.locks),
        had_history=dataset.campaign.history is not None,
        shares_of_sent=_shares_of_sent(constraints),
        sentinels=list(dataset.inputs.sentinels),
        compared_labels=dict(dataset.inputs.compared_labels),
    )
    notes, tables = _capture_inputs(dataset, fingerprints)
    tables[RULES_TABLE] = rules_table
    if group_policy is not None:
        tables["groups"] = _groups_table(dataset, group_policy)
    return StoredPolicy(campaign_keys, notes, prices, dict(tables))


def capture_applied_policy(
    solved: StoredPolicy,
    dataset: Dataset,
    listed: Sharded[Choice],
    fingerprints: Mapping[str, Fingerprint | None],
) -> StoredPolicy:
    """Return a solve's policy with a batch's customers and list in place of the solve's own."""
    totals = _list_totals(dataset, listed, sums=[])
    prices = replace(
        solved.prices,
        customers=dataset.customer_count - dataset.held_out_count,
        contacts=totals.contacts.tolist(),
        objective=(dataset.sign * totals.profit).tolist(),
    )
    notes, copies = _capture_inputs(dataset, fingerprints)
    tables: dict[str, pl.DataFrame | StoredFile] = dict(copies)
    for name in SMALL_TABLES:
        if name in solved.tables:
            tables[name] = solved.read_table(name)
        if name in solved.inputs:
            notes[name] = solved.inputs[name]
    return replace(
        solved,
        inputs=notes,
        inputs_version=FORMAT_VERSION,
        prices=prices,
        tables=tables,
        folder=None,
    )


def _list_totals(dataset: Dataset, listed: Sharded[Choice], sums: list[Sum]) -> _ListTotals:
    shards = dataset.shards
    option_count = len(dataset.actions.options)
    by_shard = shards.map(_shard_totals, listed, shards.broadcast(sums), option_count)
    return _ListTotals(
        used_by_rule=[
            np.sum([totals.used_by_rule[rule] for totals in by_shard], axis=0)
            for rule in range(len(sums))
        ],
        contacts=np.sum([totals.contacts for totals in by_shard], axis=0),
        profit=np.sum([totals.profit for totals in by_shard], axis=0),
    )


def _shard_totals(shard: Shard, choice: Choice, sums: list[Sum], option_count: int) -> _ListTotals:
    chosen = ChosenPairs(shard, choice)
    return _ListTotals(
        used_by_rule=[total.evaluate(chosen).total for total in sums],
        contacts=np.bincount(chosen.option, minlength=option_count),
        profit=np.bincount(chosen.option, shard.profit[chosen.pair], option_count),
    )


def _priced_rule(
    constraint: TotalsConstraint, solved: SolvedPrices, used: Floats, dataset: Dataset
) -> PricedRule:
    """Convert a solved constraint to a priced rule. `used` is the list's use, segments x slots."""
    name = constraint.name
    priority_prices = [
        (weight, by_rule[name]) for weight, by_rule in solved.of_priorities if name in by_rule
    ]
    grid = dataset.grids[constraint.segments.grid]
    prices = solved.by_rule.get(name)
    priced = PricedRule.of(constraint, prices, priority_prices, used, grid, dataset.actions)
    # The rule's keys show which limits are shares, except for those in a table of `bounds`.
    if (shares := constraint.listed_shares) is None:
        return priced
    return priced.model_copy(update={"listed_shares": shares.cells})


def _shares_of_sent(constraints: list[TotalsConstraint]) -> dict[str, list[float]]:
    """Collect the limits given as shares of what is sent, which rules.csv has only as amounts."""
    return {
        constraint.name: shares.of_sent
        for constraint in constraints
        if (shares := constraint.listed_shares) is not None and shares.of_sent is not None
    }


def _locks_digest(locks: Locks | None) -> str | None:
    if locks is None:
        return None
    in_order = locks.table.frame.sort(pl.all())
    return hashlib.sha256(in_order.write_csv().encode()).hexdigest()


def _campaign_keys(campaign: Campaign) -> dict[str, Any]:
    """Return a campaign's keys as plain data, without its tables and with every rule named."""
    keys = {key: value for key, value in given_keys(campaign).items() if key not in TABLE_KEYS}
    keys |= {kind.kind: [] for kind in KINDS}
    keys["bundle"] = [given_keys(bundle) for bundle in campaign.bundle]
    for name, rule in campaign.rules.items():
        rule_keys = given_keys(rule) | {"name": name}
        for key in filter(rule_keys.__contains__, rule.table_keys):
            rule_keys[key] = describe_source(rule_keys[key])
        keys[rule.kind].append(rule_keys)
    return keys


def _solved_labels(dataset: Dataset) -> dict[str, KnownLabels]:
    """Collect the labels of each column that a rule tests, or that forms the policy's groups."""
    by_column = {}
    holdout_grid = None if dataset.draw is None else dataset.draw.where_grid
    for grid in filter(None, [holdout_grid, *dataset.grids]):
        for name in grid.columns:
            if grid.style.spelling(name).named or name == dataset.campaign.personalize_by:
                by_column[name] = _labels_in_grid(grid, name)
    return by_column


def _labels_in_grid(grid: Grid, name: str) -> KnownLabels:
    """Return all of a column's labels or, if they are many, those that resemble a rule's."""
    spelling = grid.style.spelling(name)
    labels = grid.labels[name].drop_nulls().unique().sort()
    is_complete = name not in grid.merged_columns and len(labels) <= _MAX_STORED_LABELS
    if not is_complete:
        named = pl.Series(list(spelling.named), dtype=pl.String)
        labels = labels.filter(resemble(labels, named, spelling))
    is_closed = is_complete and bool(spelling.named) and not spelling.is_identifier
    return KnownLabels(labels.to_list(), name in grid.numeric_columns, is_closed)


def _capture_inputs(
    dataset: Dataset, fingerprints: Mapping[str, Fingerprint | None]
) -> tuple[dict[str, InputNote], dict[str, pl.DataFrame]]:
    """Return a note on each input table, and copies of some.

    A file is only fingerprinted. A table that cannot be read again is copied, and so are the
    catalog and the locks, which every later decision needs.
    """
    notes = {}
    copies = {}
    for key, table in _tables_by_key(dataset).items():
        source = underlying_source(getattr(dataset.campaign, key))
        notes[key] = InputNote(file=describe_source(source), fingerprint=fingerprints.get(key))
        has_changed = isinstance(source, TableFile) and key not in fingerprints
        cannot_be_read_again = fingerprints.get(key) is None and not has_changed
        if cannot_be_read_again or key in SMALL_TABLES:
            copies[key] = copy_table(table, key, dataset)
            add_formats_to_note(notes[key], table, key)
    return notes, copies


def _tables_by_key(dataset: Dataset) -> dict[str, Part]:
    inputs = dataset.inputs
    history = dataset.context.history
    tables = {"customers": inputs.customers, "scores": inputs.scores}
    if dataset.campaign.scores is None and inputs.scores is not None:  # `customers` is long
        tables = {"customers": inputs.scores}
    tables["catalog"] = dataset.actions.catalog
    tables["history"] = None if history is None else history.table
    locks = dataset.context.locks
    tables["locks"] = None if locks is None else locks.table
    return {key: table for key, table in tables.items() if table is not None}


def _groups_table(dataset: Dataset, policy: Sharded[Choice]) -> pl.DataFrame:
    """List every option that each group may get, with its probability."""
    assert dataset.groups
    shards = dataset.groups.shards
    labels = dataset.grids[dataset.groups.grid].labels.to_series()
    group = np.concatenate([shard.input_row[indptr_to_row_ids(shard.indptr)] for shard in shards])
    return pl.DataFrame(
        {
            "group": labels.gather(group),
            "option": np.concatenate([shard.option for shard in shards]),
            "probability": np.concatenate([choice.probabilities() for choice in policy.items]),
        }
    )
