"""Define the stored policy: what a solve keeps for later, as JSON and Parquet without secrets."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.data.customers.holdout_draw import DrawCandidates, EarlierDraw
from earmark._campaign.dataset.holdout import holdout_spec
from earmark._campaign.inputs.inputs import SolveContext
from earmark._campaign.keys.campaign import TABLE_KEYS, Campaign
from earmark._campaign.rules.registry import KINDS, stored_rule
from earmark._campaign.rules.stored_records import StoredBounds
from earmark._io.files.permissions import ReadRestriction, restrict
from earmark._io.formats.write import write_frame
from earmark._io.labels.index import LabelIndex
from earmark._io.labels.spelling import KnownLabels, stated_spelling
from earmark._io.tables.source import InheritingSource, as_source
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._report.content.rules_table import rows_by_rule
from earmark._report.output.manifest import DECISIONS, Manifest
from earmark._runtime.errors import InputError
from earmark._runtime.processes import fork_safe
from earmark._runtime.validation import as_items
from earmark._serving.migrations.decisions import input_file_type, keys_as_solved, upgrade_records
from earmark._serving.policy.files import FORMAT_VERSION, RECORD_NAMES, StoredFile, read_files
from earmark._serving.policy.inputs import find_unchanged_file, is_on_a_server, table_from_copy
from earmark._serving.policy.records import InputNote, StoredPrices

# The stored table of this name is a copy of rules.csv, since users may sort or edit that file.
RULES_TABLE = "rules"
# Every decision needs these tables, so they are read at once. The others are read when needed.
SMALL_TABLES = ("catalog", "groups", "locks")

_NO_HOLDOUT: dict[str, Any] = {"holdout": None, "holdout_by": None, "holdout_where": {}}


class CustomerTables(NamedTuple):
    """`CustomerTables` are the tables about some customers. Each is a table's source, or None."""

    customers: Any = None
    scores: Any = None
    history: Any = None


class PricedCampaign(Campaign):
    """A `PricedCampaign` is a campaign whose rules on totals have been replaced by their prices."""

    priced: list[Any] = []

    @property
    def rules(self) -> dict[str, Any]:
        return {rule.name: rule for rule in self.priced} | super().rules

    @property
    def _all_rules(self) -> dict[str, Any]:
        """Return every rule. The priced rules include those that protect earlier objectives."""
        return super()._all_rules | self.rules


@dataclass(frozen=True)
class StoredPolicy:
    """A `StoredPolicy` is all that is needed to decide for customers, or to explain a list."""

    campaign_keys: dict[str, Any]  # the campaign without its tables, and with every rule named
    inputs: dict[str, InputNote]  # keyed by the campaign's key for the table, such as "history"
    prices: StoredPrices
    tables: dict[str, pl.DataFrame | StoredFile] = field(default_factory=dict)
    folder: Path | None = None  # the output folder that the policy was read from
    inputs_version: int = FORMAT_VERSION  # the format in which `inputs` was first stored

    def write(self, out: Path) -> None:
        """Write the folder `decisions` within the output folder `out`."""
        folder = out / DECISIONS
        folder.mkdir()
        contents = (self.campaign_keys, self.inputs, self.prices.as_record())
        versions = (FORMAT_VERSION, self.inputs_version, FORMAT_VERSION)
        for name, content, version in zip(RECORD_NAMES, contents, versions, strict=True):
            record = {"format_version": version, name: content}
            text = json.dumps(record, default=str, indent=None if name == "prices" else 2)
            (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
        for name, table in self.tables.items():
            path = folder / f"{name}.parquet"
            if isinstance(table, StoredFile):
                path.write_bytes(table.content())
            else:
                write_frame(table, path)
            if name in CustomerTables._fields and is_on_a_server(self.inputs[name]["file"]):
                # The server may have let only some users read the table, so the copy is private.
                restrict(path, {ReadRestriction(path.stat().st_gid)})

    @classmethod
    def read(
        cls,
        manifest: Manifest,
        read_rules: Callable[[], pl.DataFrame],
        warnings: Sequence[str],
    ) -> "StoredPolicy":
        """Read the policy of an output folder, whose summary has these `warnings`.

        `read_rules` reads rules.csv, of which formats 1 and 2 kept no copy.
        """
        records, versions, files = read_files(manifest)
        rules = files[RULES_TABLE].frame() if RULES_TABLE in files else read_rules()
        small = {name: file.frame() for name, file in files.items() if name in SMALL_TABLES}
        records = upgrade_records(records, versions["prices"], rules, warnings)
        return cls(
            campaign_keys=records["campaign"],
            inputs=records["inputs"],
            prices=StoredPrices.from_record(records["prices"]),
            tables={**files, **small, RULES_TABLE: rules},
            folder=manifest.folder,
            inputs_version=versions["inputs"],
        )

    def read_table(self, name: str) -> pl.DataFrame:
        table = self.tables[name]
        return table.frame() if isinstance(table, StoredFile) else table

    def with_table(self, name: str, frame: pl.DataFrame) -> "StoredPolicy":
        return replace(self, tables=self.tables | {name: frame})

    def as_solved(self) -> "StoredPolicy":
        """Return the policy that reproduces the values of the folder's own customers.

        Its formulas repeat the arithmetic errors of an earlier release, if one wrote the folder.
        So use it to explain the stored list, and never to decide for new customers.
        """
        if not (keys := keys_as_solved(self.campaign_keys, self.inputs_version)):
            return self
        restated_keys = self.prices.restated_keys | keys
        return replace(self, prices=replace(self.prices, restated_keys=restated_keys))

    def input_source(self, key: str) -> Any:
        """Return one of the solve's own tables as it was then, or None if there was none."""
        if (note := self.inputs.get(key)) is None:
            return None
        if key in self.tables:
            return table_from_copy(self.read_table(key), note, key)
        options = note["file"] | {"path": find_unchanged_file(note, self.folder)}
        return input_file_type(self.inputs_version)(**options)

    def own_tables(self) -> CustomerTables:
        """Return the tables of the customers whose list this policy was stored with."""
        return CustomerTables(*map(self.input_source, CustomerTables._fields))

    def with_read_options(self, tables: CustomerTables) -> CustomerTables:
        """Return new customers' tables, to be read with the options of the campaign's own."""
        history = None if _is_empty_placeholder(tables.history) else tables.history
        return CustomerTables(
            customers=self._inheriting_options(tables.customers, "customers", "scores"),
            scores=self._inheriting_options(tables.scores, "scores", "customers"),
            history=self._inheriting_options(history, "history"),
        )

    def _inheriting_options(self, source: Any, *keys: str) -> InheritingSource | None:
        """Give a source the read options of the first of these tables that the solve had."""
        if source is None:
            return None
        try:
            source = as_source(source)
        except ValueError as error:
            raise InputError(f"`{keys[0]}`: {error}") from None
        return InheritingSource(source, self.read_options(*keys))

    def read_options(self, *keys: str) -> dict[str, Any]:
        """Return the options of the first of these tables that the solve had."""
        file = next((self.inputs[key]["file"] for key in keys if key in self.inputs), None)
        return file if isinstance(file, dict) else {}

    @cached_property
    def solved(self) -> SolveContext:
        """Return the labels that the solve met, so that new customers are read in the same way."""
        by_column = dict(self.prices.labels)

        def add_labels(column: str, labels: list[str], numeric: bool) -> None:
            known = by_column.get(column, KnownLabels(numeric=numeric))
            by_column[column] = known._replace(labels=sorted({*known.labels, *labels}))

        for rule in self.prices.rules:
            for column, labels in rule.labels.items():
                add_labels(column, labels, numeric=column in rule.numeric)
        group_columns = []
        if group_column := self.campaign_keys.get("personalize_by"):
            group_columns.append(group_column)
            add_labels(group_column, self.read_table("groups")["group"].to_list(), numeric=False)
        prices = self.prices
        return SolveContext(by_column, group_columns, prices.sentinels, prices.compared_labels)

    @cached_property
    def earlier_draw(self) -> EarlierDraw | None:
        """Return the solve's draw for the holdout, which returning customers keep."""
        if "draw" not in self.tables:
            return None
        return _read_draw(self.read_table("draw"), self.campaign_without_tables)

    @property
    def campaign_without_tables(self) -> Campaign:
        """Return the priced campaign with an empty table of customers."""
        return self.campaign_for(CustomerTables(customers=pl.DataFrame()))

    @property
    def has_priorities(self) -> bool:
        objectives = (self.campaign_keys.get(key) for key in ("maximize", "minimize"))
        return any(len(as_items(objective)) > 1 for objective in objectives)

    @property
    def counts_history(self) -> bool:
        """Tell whether a rule within a unit counts the customer's earlier contacts."""
        return any(rule.history_days for rule in self.campaign_without_tables.rules.values())

    @property
    def had_history(self) -> bool:
        return self.prices.had_history or "history" in self.inputs

    @cached_property
    def expects_history(self) -> bool:
        """Tell whether a decision for one customer needs that customer's history.

        Only rules within a unit read it. Rules on totals keep counting the history of the solve.
        """
        return self.had_history and self.counts_history

    @cached_property
    def _priced_campaign_keys(self) -> dict[str, Any]:
        """Return the campaign's keys, with the priced rules in place of the rules on totals."""
        priced_names = {rule.name for rule in self.prices.rules}
        keys = {key: value for key, value in self.campaign_keys.items() if key not in TABLE_KEYS}
        for kind in KINDS:
            rules = self.campaign_keys.get(kind.kind, [])
            keys[kind.kind] = [kind(**rule) for rule in rules if rule["name"] not in priced_names]
        keys.pop("personalize_by", None)
        keys |= self.prices.restated_keys
        tables = {key: self.input_source(key) for key in ("catalog", "locks")}
        return keys | tables | {"priced": self.prices.rules}

    def campaign_for(self, tables: CustomerTables, with_holdout: bool = True) -> Campaign:
        """Return the priced campaign for the customers in these tables."""
        customers, scores, history = tables
        if scores is not None and not self.prices.long:
            raise InputError(
                "this campaign's scores are columns of `customers`, so give just those"
            )
        if customers is None and scores is None:
            raise InputError("give `customers`, `scores` or both")
        if self.prices.long and scores is None:
            scores = customers
            customers = None
        keys = self._priced_campaign_keys | ({} if with_holdout else _NO_HOLDOUT)
        return PricedCampaign(**keys, customers=customers, scores=scores, history=history)


def _read_draw(draw: pl.DataFrame, campaign: Campaign) -> EarlierDraw:
    """Turn the stored table "draw", which `holdout.counterfactual` writes, into indexes."""
    assert campaign.id
    table = Table(draw, "the holdout's draw", draw.columns, TableStyle())

    def index_of(labels: pl.Series, stored_column: str, column: str) -> LabelIndex:
        spelling = stated_spelling(column, campaign.spelling, identifies=True)
        return LabelIndex(labels, spelling, table.is_numeric(stored_column))

    ids = index_of(table.ids("id"), "id", campaign.id)
    households = None
    if campaign.holdout_by and table.has("household"):
        households = index_of(table.ids("household").unique(), "household", campaign.holdout_by)
    household_hashes = draw["unit"].to_numpy() if table.has("unit") else None

    candidates = None
    if table.has("in_draw") and (holdout := holdout_spec(campaign)):
        hashes = household_hashes
        if hashes is None:
            hashes = holdout.draw_hashes(ids.labels, ids.spelling)
        was_in = draw["in_draw"].to_numpy()
        candidates = DrawCandidates(np.sort(hashes[was_in]), exempt=np.sort(hashes[~was_in]))
    return EarlierDraw(ids, households, household_hashes, candidates)


def require_history(is_expected: bool, history: Any) -> None:
    """Refuse to decide without a history, since every cap would then start again from 0."""
    if is_expected and history is None:
        raise InputError(
            "the campaign counts earlier contacts, so give these customers' `history` (--history); "
            "an empty table or list says that there are none"
        )


def _is_empty_placeholder(table: Any) -> bool:
    """Tell whether a table is an empty list, or a frame with neither rows nor columns."""
    if isinstance(table, list | tuple | dict):
        return not table
    return getattr(table, "shape", None) == (0, 0)


@fork_safe
def read_stored_bounds(stored: StoredPolicy, rules: pl.DataFrame) -> list[StoredBounds]:
    """Return the limits of each priced rule. `rules` is the content of rules.csv."""
    by_rule = rows_by_rule(rules)
    bounds = []
    for priced in stored.prices.rules:
        name = str(priced.name)
        kind, keys = stored_rule(stored.campaign_keys, name)
        shares_of_sent = stored.prices.shares_of_sent.get(name, [])
        bounds.append(kind.stored_bounds(priced.as_solved(keys, by_rule[name], shares_of_sent)))
    return bounds
