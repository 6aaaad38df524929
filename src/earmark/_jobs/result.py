"""What `solve` returns."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl

from earmark._base.errors import InputError
from earmark._base.forks import fork_safe
from earmark._decisions.stored import Stored, Tables
from earmark._report import folder, sentences
from earmark._report.findings import Figures
from earmark._report.list_files import ListOnDisk, rows_for
from earmark._report.lists import Format, Shape, check_format
from earmark._report.rules_table import SCHEMA
from earmark._report.summary import Clash, Summary
from earmark._tables.warehouses import write_table


@dataclass(frozen=True, repr=False)
class Result:
    """A solved campaign.

    Attributes:
        summary: The content of summary.json.
        rules: The content of rules.csv.
        clashes: If it is infeasible, the rules that cannot hold together.
    """

    summary: Summary
    rules: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=SCHEMA))
    clashes: list[Clash] = field(default_factory=list)
    _lists: dict[str, pl.DataFrame | ListOnDisk] = field(default_factory=dict)
    _figures: Figures | str = field(default_factory=Figures)  # or the finished page
    _inputs: Sequence[Path] = ()
    _stored: Stored | None = None

    @property
    def status(self) -> str:
        """One of "optimal", "infeasible" and "stopped"."""
        return self.summary["status"]

    @property
    def keeps_rules(self) -> bool:
        """Whether there is an assignment, and it keeps every hard rule."""
        return bool(self.summary["assignment"] and self.summary["assignment"]["keeps_rules"])

    @property
    def objective(self) -> float | None:
        """The policy's profit or cost."""
        return self.summary["objective"]

    @property
    def bound(self) -> float | None:
        """No policy that keeps the rules does better than this."""
        return self.summary["bound"]

    @property
    def gap(self) -> float | None:
        """The distance from `objective` to `bound`, relative to the larger."""
        return self.summary["gap"]

    @property
    def warnings(self) -> list[str]:
        """Whatever was guessed, skipped or ignored that could change the answer."""
        return list(self.summary["warnings"])

    @property
    def assignment(self) -> pl.DataFrame | None:
        """The list to send: the id and 0 or 1 for each action or, if long, one row per contact."""
        return self._list("assignment")

    @property
    def policy(self) -> pl.DataFrame | None:
        """Like `assignment`, with probabilities."""
        return self._list("policy")

    @property
    def holdout(self) -> pl.DataFrame | None:
        """Like `assignment`: the held-out customers, and what each would have got."""
        return self._list("holdout")

    @fork_safe
    def why(self, id: Any) -> dict[str, Any]:
        """Why one customer got, or did not get, each action.

        Args:
            id: The customer's or, in a campaign without ids, the row from 0.

        Returns:
            `id`, `held_out` and `actions`: for each its `action`, `profit`, `charges` by rule,
            `net`, `given` and `reason`. A cost to minimize counts as a negative profit.
        """
        from earmark._decisions.why import explain

        def lookup(name: str, ids: pl.Series) -> pl.DataFrame | None:
            listed = self._lists.get(name)
            if listed is None:
                return None
            return listed.rows_for(ids) if isinstance(listed, ListOnDisk) else rows_for(listed, ids)

        return dict(explain(self._decisions, id, lookup, self._shape))

    def decide(self, customers: Any = None, *, scores: Any = None, history: Any = None) -> Any:
        """Decide for new customers at the stored prices. Any number of threads may call it.

        Drift and unseen segments give a Python warning. `apply` also reports each rule's use.

        Args:
            customers: A table, or one customer as a dict from column to value. Fields that
                the campaign does not read are ignored.
            scores: Long scores, if the campaign had them.
            history: Earlier contacts.

        Returns:
            For a table, a frame shaped like `assignment`. For one customer, a list of actions.
        """
        from earmark._decisions.single import Declined

        customer = self._one_customer.fields_of(customers)
        if customer is not None and scores is None and history is None and not self._doubts:
            with suppress(Declined):
                return self._one_customer.decide(customer)
        shape = self._shape
        if customer is not None:
            customers = {name: [value] for name, value in customer.items()}
            shape = "long"
        assignment, doubts = _decided(self._decisions, Tables(customers, scores, history), shape)
        for doubt in [*self._doubts, *doubts]:
            warnings.warn(doubt, stacklevel=2)
        return assignment if customer is None else assignment[:, 1].cast(pl.String).to_list()

    @property
    def _shape(self) -> Shape:
        return self.summary["shape"] or "wide"

    @property
    def _decisions(self) -> Stored:
        if self._stored is not None:
            return self._stored
        if self.summary["format_version"] < 2:
            raise InputError(
                "this folder is of format 1, which keeps no campaign, fingerprints or prices; "
                "solve again to get them"
            )
        raise InputError(f"this solve ended {self.status}, so it has no prices to decide by")

    @property
    def _doubts(self) -> list[str]:
        if self.status != "optimal":
            return ["the solve was stopped early, so its prices may be far from the best"]
        return self._decisions.prices.doubts

    @cached_property
    def _one_customer(self) -> Any:
        from earmark._decisions.single import OneCustomer

        return OneCustomer(self._decisions)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_one_customer"}

    @fork_safe
    def write(self, out: str | os.PathLike[str], format: Format = "parquet") -> None:
        """Write the output folder: all of its files, or none.

        Args:
            out: A folder. Only what an earlier run wrote there is replaced.
            format: Of the two lists: "parquet" or "csv".
        """
        check_format(format)
        with folder.replacing(out, self._inputs, "holdout" in self._lists) as stage:
            self._write(stage, format, self.summary.copy())

    def _write(self, stage: Path, format: Format, summary: Summary) -> None:
        folder.write_lists(self._lists, stage, format)
        if self._stored is not None:
            self._stored.write(stage)
        folder.write_rest(summary, self.rules, self._figures, stage)

    @fork_safe
    def to_database(self, database: str, table: str, replace: bool = False) -> None:
        """Write the assignment to a table, in one transaction. It needs `earmark[database]`.

        Args:
            database: A SQLAlchemy URL. `${NAME}` stands for that environment variable.
            table: Its name, or "schema.name".
            replace: Whether a table of that name may be replaced.
        """
        if not self.keeps_rules or (assignment := self.assignment) is None:
            raise InputError(f"there is no list that keeps the rules, so {table!r} was not written")
        write_table(assignment, database, table, replace)

    def __repr__(self) -> str:
        return sentences.as_text(self.summary)

    def _repr_html_(self) -> str:
        from earmark._report.page import render_card

        return render_card(self.summary)

    def _list(self, name: str) -> pl.DataFrame | None:
        listed = self._lists.get(name)
        return _gathered(listed) if isinstance(listed, ListOnDisk) else listed


@fork_safe
def _gathered(listed: ListOnDisk) -> pl.DataFrame:
    return pl.concat(listed.parts(), how="vertical_relaxed")


@fork_safe
def _decided(stored: Stored, tables: Tables, shape: Shape) -> tuple[pl.DataFrame, list[str]]:
    from earmark._decisions.batch import decide

    decided = decide(stored, stored.with_read_options(tables), shape)
    return decided.assignment, decided.warnings
