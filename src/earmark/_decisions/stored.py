"""What a solve keeps for later, in the folder `decisions`: JSON and Parquet, and no secrets."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.errors import InputError
from earmark._campaign.model import KINDS, TABLE_KEYS, Campaign
from earmark._rules.priced import Priced
from earmark._tables.fingerprints import is_unchanged
from earmark._tables.numbers import Style
from earmark._tables.source import TableFile
from earmark._tables.table import Table
from earmark._tables.write import write_frame

FOLDER, VERSION = "decisions", 1
_RECORDS = ("campaign", "inputs", "prices")


class PricedCampaign(Campaign):
    """A campaign whose rules on totals have become prices."""

    priced: list[Any] = []

    @property
    def rules(self) -> dict[str, Any]:
        return {rule.name: rule for rule in self.priced} | super().rules


@dataclass(frozen=True)
class Stored:
    campaign: dict[str, Any]  # its keys but the tables, with every rule named
    inputs: dict[str, Any]  # by table: its file and fingerprint, or that it is copied
    prices: dict[str, Any]
    tables: dict[str, pl.DataFrame | Path] = field(default_factory=dict)

    def write(self, out: Path) -> None:
        (folder := out / FOLDER).mkdir()
        for name in _RECORDS:
            record = {"format_version": VERSION, name: getattr(self, name)}
            text = json.dumps(record, default=str, indent=None if name == "prices" else 2)
            (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")
        for name in self.tables:
            write_frame(self.frame(name), folder / f"{name}.parquet")

    @classmethod
    def read(cls, out: Path) -> "Stored":
        folder = out / FOLDER
        records = [json.loads((folder / f"{name}.json").read_bytes()) for name in _RECORDS]
        if any(record["format_version"] > VERSION for record in records):
            raise InputError(f"{out} was written by a later Earmark; upgrade to read it")
        campaign, inputs, prices = (own[name] for own, name in zip(records, _RECORDS, strict=True))
        tables: dict[str, Any] = {
            path.stem: pl.read_parquet(path, glob=False)
            if path.stem in ("catalog", "groups")
            else path
            for path in folder.glob("*.parquet")
        }
        return cls(campaign, inputs, prices, tables)

    def frame(self, name: str) -> pl.DataFrame:
        found = self.tables[name]
        return pl.read_parquet(found, glob=False) if isinstance(found, Path) else found

    def source(self, key: str) -> Any:
        """One of the solve's own tables, as it was then; None if it had none."""
        if (noted := self.inputs.get(key)) is None:
            return None
        if key in self.tables:
            frame = self.frame(key)
            return Table(frame, key, frame.columns, Style(noted.get("decimal")))
        if not noted["fingerprint"] or not is_unchanged(
            noted["fingerprint"], Path(noted["file"]["path"])
        ):
            raise InputError(
                f"{noted['file']['path']} has changed or moved since the solve, so its customers "
                "cannot be explained; put it back, or solve again"
            )
        return TableFile(**noted["file"])

    @cached_property
    def priced(self) -> list[Priced]:
        return [Priced(**keys) for keys in self.prices["rules"]]

    @cached_property
    def keys(self) -> dict[str, Any]:
        """Of the campaign that decides."""
        names = {rule.name for rule in self.priced}
        rules = {
            kind.kind: [kind(**own) for own in self.campaign[kind.kind] if own["name"] not in names]
            for kind in KINDS
        }
        left = ("holdout", "holdout_by", "personalize_by", *TABLE_KEYS)
        keys = {key: value for key, value in self.campaign.items() if key not in left}
        return keys | rules | {"catalog": self.source("catalog"), "priced": self.priced}

    def deciding(self, customers: Any, scores: Any, history: Any) -> Campaign:
        if scores is not None and not self.prices["long"]:
            raise InputError(
                "this campaign's scores are columns of `customers`, so give just those"
            )
        if customers is None and scores is None:
            raise InputError("give `customers`, `scores` or both")
        if self.prices["long"] and scores is None:
            customers, scores = None, customers
        return PricedCampaign(**self.keys, customers=customers, scores=scores, history=history)

    def with_table(self, name: str, frame: pl.DataFrame) -> "Stored":
        return replace(self, tables=self.tables | {name: frame})
