"""`earmark.compare` sets campaigns side by side, or one campaign beside its own variants."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from earmark._api.opening import open_campaign
from earmark._api.options import Options
from earmark._api.solve import run_solve
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.inputs.variants import rules_to_leave_out
from earmark._campaign.keys.campaign import Campaign, as_campaign, input_sources
from earmark._io.files.fingerprints import paths_of
from earmark._io.files.publishing import has_text_near_start, staged
from earmark._io.formats.write import write_frame
from earmark._planning.analysis.greedy import audit_greedy_list
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.priorities.policy import best_policy
from earmark._planning.rule_costs.leave_one_out import LeaveOneOut
from earmark._report.content.comparison_table import (
    STOPPED_ROW,
    ComparisonRow,
    comparison_table,
    policy_row,
    ranked_list_row,
    solved_row,
)
from earmark._report.content.moves import MOVES, ListChoices, choices_in, count_moves
from earmark._runtime.control import RunControl
from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.errors import InputError, Stopped
from earmark._runtime.formatting import printable_lines
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job

CampaignOrPath = Campaign | str | os.PathLike[str]

_AS_GIVEN = "as given"
_IS_OUR_FILE = has_text_near_start(
    b"campaign,status,objective,change", b"campaign,from,to,customers\n"
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """Campaigns side by side.

    Attributes:
        table: A row per campaign.
        moves: For each `campaign` after the first, a count of `customers` by what the first
            campaign gives them (`from`) and what that one gives them (`to`).
        warnings: What Earmark noticed about the inputs.
    """

    table: pl.DataFrame
    moves: pl.DataFrame
    warnings: list[str]
    _inputs: Sequence[Path] = ()

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write comparison.csv, and moves.csv if campaigns were compared.

        Args:
            out: A folder.
        """
        with staged(out, ("moves.csv", "comparison.csv"), _IS_OUR_FILE, self._inputs) as stage:
            write_frame(self.table, stage / "comparison.csv")
            if self.moves.height:
                write_frame(self.moves, stage / "moves.csv")

    def __repr__(self) -> str:
        tables = [self.table, self.moves] if self.moves.height else [self.table]
        return printable_lines("\n".join(map(repr, tables)))

    def _repr_html_(self) -> str:
        return self.table._repr_html_() + (self.moves._repr_html_() if self.moves.height else "")


@with_warnings_issued
@fork_safe
@as_job("comparing")
def compare(
    campaigns: CampaignOrPath | Sequence[CampaignOrPath] | Mapping[str, CampaignOrPath],
    *,
    by: str | None = None,
    tolerance: float | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Comparison:
    """Compare several campaigns with the first, or one campaign with variants of itself.

    The variants are the campaign without each rule, with one policy for each segment, and with its
    pairs simply ranked by profit.

    Args:
        campaigns: One campaign or several, as objects or paths. The keys of a dict name them.
        by: The column whose segments each get one policy. The default is the finest column that
            the rules use.
        tolerance: The relative gap at which a policy counts as optimal, as in `solve`.
        time_limit: Seconds, for all solves together.
        threads: How many threads to use.
        progress: Called with a line of text at each step, in place of the progress display.
    """
    options = Options(tolerance=tolerance, time_limit=time_limit, threads=threads, shape="long")
    control = RunControl(time_limit, progress)
    named = _by_name(campaigns)
    if by and len(named) > 1:
        raise InputError("`by` applies to a single campaign")
    inputs = [path for campaign in named.values() for path in paths_of(input_sources(campaign))]

    run = _ComparisonRun(options, control)
    with control:
        try:
            if len(named) == 1:
                [campaign] = named.values()
                run.add_variants(campaign, by)
            else:
                run.add_campaigns(named)
        except Stopped:
            run.rows.append(STOPPED_ROW)
    return Comparison(
        table=comparison_table(run.rows, max(options.tolerance, run.launch_tolerance)),
        moves=pl.concat([pl.DataFrame(schema=MOVES), *run.moves]),
        warnings=list(dict.fromkeys(run.warnings)),
        _inputs=inputs,
    )


def _by_name(
    campaigns: CampaignOrPath | Sequence[CampaignOrPath] | Mapping[str, CampaignOrPath],
) -> dict[str, Campaign]:
    if isinstance(campaigns, Campaign | str | os.PathLike):
        campaigns = [campaigns]
    if not campaigns:
        raise InputError("give at least one campaign")
    if isinstance(campaigns, Mapping):
        return {name: as_campaign(campaign) for name, campaign in campaigns.items()}
    named = {}
    for number, campaign in enumerate(campaigns, start=1):
        name = f"campaign {number}" if isinstance(campaign, Campaign) else str(campaign)
        if name in named:
            name = f"{name} ({number})"
        named[name] = as_campaign(campaign)
    return named


@dataclass
class _ComparisonRun:
    """Solves the campaigns of one comparison, and keeps what it has found if the run is stopped."""

    options: Options
    control: RunControl
    rows: list[ComparisonRow] = field(default_factory=list)
    moves: list[pl.DataFrame] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    launch_tolerance: float = 0.0  # the widest gap that a variant's choice of launches was allowed

    def add_campaigns(self, named: dict[str, Campaign]) -> None:
        (first_name, first_campaign), *others = named.items()
        first = self._add_list(first_name, first_campaign)
        for name, campaign in others:
            other = self._add_list(name, campaign)
            if first is not None and other is not None:
                self.moves.append(count_moves(name, first, other, self.warnings))

    def _add_list(self, name: str, campaign: Campaign) -> ListChoices | None:
        self.control.raise_if_stopped()
        with self.control.progress_topic(name):
            result, ids = run_solve(campaign, None, self.options, self.control, with_ids=True)
        self.rows.append(solved_row(name, result.summary))
        self.warnings.extend(result.warnings)
        if result.assignment is None or ids is None:
            return None
        return choices_in(campaign, ids, result.assignment)

    def add_variants(self, campaign: Campaign, by: str | None) -> None:
        if by and not _allows_group_policy(campaign):
            raise InputError(
                "`by` gives whole segments one policy, which locks and launches do not allow"
            )
        with open_campaign(campaign, self.options, self.control, self.warnings) as source:
            dataset = source.dataset
            if by and dataset.has_plan_rules:
                raise InputError(
                    "`by` gives whole segments one policy, which contact rules do not allow"
                )
            with self.control.progress_topic(_AS_GIVEN):
                variants = LeaveOneOut(dataset, self.control, self._solving)
            self._add_policy(_AS_GIVEN, variants.optimum)
            for name, rules in rules_to_leave_out(campaign).items():
                with self.control.progress_topic(name):
                    self._add_policy(name, variants.optimum_without(rules))
            ranked = ranked_list_row(dataset, audit_greedy_list(dataset))
        self._add_regrouped(campaign, by or _finest_column(dataset), is_asked=bool(by))
        self.rows.append(ranked)

    def _add_regrouped(self, campaign: Campaign, by: str | None, is_asked: bool) -> None:
        """Add the variant in which each segment of the column `by` gets one policy.

        If the campaign already has `personalize_by` and the user has not asked for a column, add
        the variant that decides customer by customer instead.
        """
        if campaign.personalize_by and not is_asked:
            name = "customer by customer"
            by = None
        elif by:
            name = f"one policy per {by}"
        else:
            return
        regrouped = campaign.replace(personalize_by=by)
        with (
            self.control.progress_topic(name),
            open_campaign(regrouped, self.options, self.control, self.warnings) as source,
        ):
            self._add_policy(name, best_policy(source.dataset, self.control, self._solving))

    @property
    def _solving(self) -> SolveOptions:
        stated = self.options.is_tolerance_stated
        return SolveOptions(self.options.tolerance, is_tolerance_stated=stated)

    def _add_policy(self, name: str, optimum: Optimum) -> None:
        self.launch_tolerance = max(self.launch_tolerance, optimum.launch_tolerance)
        self.rows.append(policy_row(name, optimum))
        self.control.raise_if_stopped()


def _allows_group_policy(campaign: Campaign) -> bool:
    return all(rule.allows_group_policy for rule in campaign._all_rules.values())


def _finest_column(dataset: Dataset) -> str | None:
    """Return the column with the most labels, among those that divide a rule into segments.

    Return None if there is no such column, or if a segment cannot share one policy.
    """
    segments = [rule.segments for rule in dataset.constraints if rule.segments is not None]
    columns = [column for each in segments for column in each.labels]
    if dataset.has_plan_rules or not _allows_group_policy(dataset.campaign) or not columns:
        return None
    return max(columns, key=pl.Series.n_unique).name
