"""`earmark.Result` is what `solve` and `load` return."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import polars as pl

from earmark._io.databases.writing import write_table
from earmark._planning.infeasibility.clash import Clash
from earmark._report.content.charts import ChartData
from earmark._report.content.rules_table import SCHEMA
from earmark._report.output import folder
from earmark._report.output.list_files import ListOnDisk, rows_for
from earmark._report.output.lists import FileFormat, ListShape, check_format
from earmark._report.output.manifest import DECISIONS
from earmark._report.rendering import sentences
from earmark._report.summary import Summary
from earmark._runtime.diagnostics import issue_warnings
from earmark._runtime.errors import InputError
from earmark._runtime.processes import fork_safe
from earmark._serving.migrations.output_folders import refuse_folder_of_format_1
from earmark._serving.policy.stored_policy import StoredPolicy

if TYPE_CHECKING:
    from earmark._api.live import Live
    from earmark._serving.decider import Decider


@dataclass(frozen=True, repr=False)
class Result:
    """A solved campaign.

    Attributes:
        summary: The content of summary.json.
        rules: The content of rules.csv.
        clashes: If the campaign is infeasible, the rules that cannot hold together.
    """

    summary: Summary
    rules: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=SCHEMA))
    clashes: list[Clash] = field(default_factory=list)
    _lists: Mapping[str, pl.DataFrame | ListOnDisk] = field(default_factory=dict)
    _actions: pl.DataFrame | None = None
    _figures: ChartData | str = field(default_factory=ChartData)  # or the finished page, as HTML
    _stored: StoredPolicy | None = None
    _inputs: Sequence[Path] = ()  # the files that were read, which no output may replace
    # Only a result that was loaded from a folder has the following fields.
    _read_from: Path | None = None
    _folder_warnings: Sequence[str] = ()
    _actions_error: str | None = None  # why actions.csv cannot be read, if it cannot

    @property
    def status(self) -> str:
        """How the solve ended: "optimal", "infeasible" or "stopped".

        A list that `apply` made has the status of the solve whose prices it used.
        """
        return self.summary["status"]

    @property
    def keeps_rules(self) -> bool:
        """Whether a list was found that keeps every hard rule."""
        return bool(self.summary["assignment"] and self.summary["assignment"]["keeps_rules"])

    @property
    def objective(self) -> float | None:
        """The policy's profit or cost."""
        return self.summary["objective"]

    @property
    def bound(self) -> float | None:
        """The proven bound: no policy that keeps the rules does better than this."""
        return self.summary["bound"]

    @property
    def gap(self) -> float | None:
        """The distance from `objective` to `bound`, relative to the larger."""
        return self.summary["gap"]

    @property
    def warnings(self) -> list[str]:
        """What Earmark noticed about the input or the run. None of it makes the list wrong."""
        return list(self.summary["warnings"])

    @property
    def assignment(self) -> pl.DataFrame | None:
        """The list to send: the id and 0 or 1 for each action or, if long, one row per contact.

        It is None if no list was found that keeps every hard rule.
        """
        return self._list(folder.ASSIGNMENT)

    @property
    def best_attempt(self) -> pl.DataFrame | None:
        """If every list found breaks a hard rule, the best of those. It is not for sending."""
        return self._list(folder.BEST_ATTEMPT)

    @property
    def policy(self) -> pl.DataFrame | None:
        """The optimal probabilities, in a table shaped like `assignment`."""
        return self._list("policy")

    @property
    def holdout(self) -> pl.DataFrame | None:
        """The held-out customers and what each would have got, shaped like `assignment`."""
        return self._list("holdout")

    @property
    def actions(self) -> pl.DataFrame | None:
        """The content of actions.csv.

        For a list that `apply` or an earlier release made, it has only `action` and `sent`.
        """
        if self._actions_error:
            raise InputError(self._actions_error)
        if self._actions is not None or not (listed := self.summary["assignment"]):
            return self._actions
        return pl.DataFrame(
            {"action": list(listed["actions"]), "sent": [*listed["actions"].values()]}
        )

    @fork_safe
    def why(self, id: Any) -> dict[str, Any]:
        """Explain why one customer got, or did not get, each action.

        Args:
            id: The customer's id. In a campaign without ids it is the row's number, from 0.

        Returns:
            `id`, `held_out` and `actions`: for each its `action`, `profit`, `charges` by rule,
            `net`, `given` and `reason`. A cost to minimize counts as a negative profit.
        """
        from earmark._serving.why.explain import explain

        stored = self._stored_policy
        self._require_lists()

        def lookup(name: str, ids: pl.Series) -> pl.DataFrame | None:
            listed = self._lists.get(name)
            if listed is None:
                return None
            return listed.rows_for(ids) if isinstance(listed, ListOnDisk) else rows_for(listed, ids)

        return dict(explain(stored, id, lookup, self._shape, self.summary["applied"]))

    def decide(
        self,
        customers: Any = None,
        *,
        scores: Any = None,
        history: Any = None,
        limits: Literal["refuse", "ignore"] = "refuse",
    ) -> Any:
        """Decide for new customers at the stored prices. Any number of threads may call it.

        This method remembers nothing, so it cannot keep a limit on a total or a household; `live`
        can. Drift and unseen segments give a Python warning.

        Args:
            customers: A table, or one customer as a dict from column to value. Fields that
                the campaign does not read are ignored.
            scores: Long scores, if the campaign had them. One customer's may be a list of dicts.
            history: Earlier contacts, in the same forms as `scores`. They are needed if the
                campaign had a history, and may be an empty list.
            limits: What to do if the campaign has a hard limit on a total or a household: "refuse"
                to decide, or "ignore" the limit. Bans and each customer's own rules always hold.

        Returns:
            For a table, a frame shaped like `assignment`. For one customer, a list of actions.
        """
        if limits not in ("refuse", "ignore"):
            raise InputError(f'`limits` is "refuse" or "ignore", not {limits!r}')
        decider = self._decider
        if limits == "refuse" and decider.refusal_without_state:
            raise InputError(decider.refusal_without_state)
        return decider.decide(customers, scores, history)

    def live(self, state: str | os.PathLike[str], arrivals: int | None = None) -> "Live":
        """Decide for customers one at a time, with prices that move so that the limits last.

        Args:
            state: A SQLite file, or a PostgreSQL URL, which needs `earmark[database]`. It is made
                if it is new. `${NAME}` stands for that environment variable.
            arrivals: How many customers are expected in all. By default, as many as the state was
                made for or, for a new one, as were solved for.
        """
        from earmark._api.live import Live
        from earmark._serving.decider import LiveDecider

        live = Live(LiveDecider(self._decider, state, arrivals))
        issue_warnings(self._decider.warnings)
        return live

    def _require_lists(self, *names: str) -> None:
        """Refuse if one of these lists, or by default any, has been moved out of the folder."""
        for file in self.summary.get("files", ()):
            name = Path(file).stem
            is_wanted = name in names if names else file in folder.LIST_FILES
            if is_wanted and name not in self._lists:
                raise InputError(f"{file} is missing from the folder; put it back")

    @property
    def _earlier_outputs(self) -> list[Path]:
        """The files that a loaded result's customers come from."""
        if self._read_from is None:
            return []
        return [self._read_from / name for name in (*folder.LIST_FILES, DECISIONS)]

    @property
    def _shape(self) -> ListShape:
        return self.summary["shape"] or "wide"

    @property
    def _stored_policy(self) -> StoredPolicy:
        """The stored policy. If there is none, the error says why."""
        if self._stored is not None:
            return self._stored
        refuse_folder_of_format_1(self.summary)
        if self.summary["assignment"] and not self.keeps_rules:
            raise InputError(
                "this solve found no list that keeps every hard rule, so there is nothing to send, "
                "explain or decide by; widen the rules that its best attempt breaks, or give them "
                "a `penalty`"
            )
        raise InputError(f"this solve ended {self.status}, so it has no prices to decide by")

    @cached_property
    def _decider(self) -> "Decider":
        # The decider is imported late, so that a plain solve does not wait for it.
        from earmark._serving.decider import Decider

        self._refuse_applied()
        policy = self._stored_policy
        price_warnings = policy.prices.doubts
        if self.status != "optimal":
            price_warnings = ["the solve was stopped early, so its prices may be far from the best"]
        return Decider(
            stored=policy,
            rules_table=self.rules,
            shape=self._shape,
            solved_customers=self.summary["customers"] or 1,
            warnings=[*price_warnings, *self._folder_warnings],
        )

    def _refuse_applied(self) -> None:
        if self.summary["applied"]:
            raise InputError(
                "`apply` wrote this folder, which serves `why` and `evaluate` alone; give the "
                "folder that `solve` wrote"
            )

    @fork_safe
    def write(self, out: str | os.PathLike[str], format: FileFormat = "parquet") -> None:
        """Write the output folder: all of its files, or none.

        Args:
            out: A folder. Only what an earlier run wrote there is replaced. If this result has no
                list to send, that run's files are moved to the folder `previous` within it.
            format: The lists' format: "parquet" or "csv".
        """
        check_format(format)
        self._refuse_applied()
        self._require_lists()
        with_holdout = "holdout" in self._lists
        with folder.staged_outputs(out, self._inputs, with_holdout, self._earlier_outputs) as stage:
            self._write(stage, out, format, self.summary.copy())

    def _write(
        self, stage: Path, out: str | os.PathLike[str], format: FileFormat, summary: Summary
    ) -> None:
        # Polars writes the lists on a second thread, while this one writes the rest. The executor
        # waits for its thread even after an error, so no write outlasts the staging folder.
        with ThreadPoolExecutor(1) as executor:
            writing_lists = executor.submit(folder.write_lists, self._lists, stage, format)
            if self._stored is not None:
                self._stored.write(stage)
            folder.write_report(summary, self.rules, self._actions, self._figures, stage, out)
            writing_lists.result()
        folder.write_summary(summary, stage)

    @fork_safe
    def to_database(self, database: str, table: str, replace: bool = False) -> None:
        """Write the assignment to a table, in one transaction. It needs `earmark[database]`.

        Args:
            database: A SQLAlchemy URL. `${NAME}` stands for that environment variable.
            table: The table's name, or "schema.name".
            replace: Whether the rows of a table of that name may be replaced. One that the
                campaign reads never is.
        """
        self._refuse_applied()
        if not self.keeps_rules or (assignment := self.assignment) is None:
            raise InputError(f"there is no list that keeps the rules, so {table!r} was not written")
        write_table(assignment, database, table, replace, self.summary["origins"])

    def __repr__(self) -> str:
        return sentences.as_text(self.summary, self._actions)

    def _repr_html_(self) -> str:
        from earmark._report.rendering.page import render_card

        return render_card(self.summary, self._actions)

    def _list(self, name: str) -> pl.DataFrame | None:
        self._require_lists(name)
        listed = self._lists.get(name)
        return _read_whole(listed) if isinstance(listed, ListOnDisk) else listed


@fork_safe
def _read_whole(listed: ListOnDisk) -> pl.DataFrame:
    return pl.concat(listed.parts(), how="vertical_relaxed")
