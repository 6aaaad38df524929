"""Find the best policy over all choices of launches."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.newton.barrier import WarmStart
from earmark._optimizer.newton.path_following import DualEstimate
from earmark._optimizer.solution import Solution
from earmark._planning.benders.search import LaunchSearch, Trial
from earmark._planning.infeasibility.units import unit_clashes
from earmark._planning.lp.optimum import Optimum, SolveOptions, Status
from earmark._planning.lp.solve import find_optimum, with_ties_broken
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.verify.audit import audit
from earmark._planning.verify.bounds import DualBound
from earmark._runtime.arrays import Bools
from earmark._runtime.control import RunControl
from earmark._runtime.formatting import counted


@dataclass(frozen=True, kw_only=True)
class LaunchOptimum(Optimum):
    """An optimum over all choices of launches.

    The policy, its audit and the dual bound refer to the whole campaign, net of setup costs.
    `compiled`, `solution` and `prices` are those of the best choice's subproblem.
    """

    search: LaunchSearch  # kept so that rounding can try further choices
    best: Trial | None  # None if no trial had a policy

    @property
    def dataset(self) -> Dataset:
        return self.search.launches.dataset

    @property
    def has_launches(self) -> bool:
        return True

    @property
    def launched(self) -> Bools | None:
        return None if self.best is None else self.best.launched

    @property
    def subproblem(self) -> Optimum:
        return self if self.best is None else self.best.optimum


def solve_with_launches(
    compiled: CompiledProblem,
    control: RunControl,
    options: SolveOptions,
    settings: BendersSettings,
    start: WarmStart | DualEstimate | None = None,
) -> Optimum:
    """Solve a campaign with one objective, and choose its launches if it has any.

    `start` is a warm start, which is used only if there are no launches.
    """
    launches = Launches(compiled.dataset)
    if not launches.launch_sets or unit_clashes(compiled):
        return find_optimum(compiled, control, options, start)

    search = LaunchSearch(launches, options._replace(breaks_ties=False), control, settings)
    best = control.last_before_stop(_best_trials(search, options.tolerance, control, settings))
    if best is None:
        status: Status = "infeasible" if search.upper_bound == -np.inf else "stopped"
        return LaunchOptimum(compiled, status, Solution(), control.clock, search=search, best=None)
    return verified_optimum(search, best, options, control)


def _best_trials(
    search: LaunchSearch, tolerance: float, control: RunControl, settings: BendersSettings
) -> Iterator[Trial]:
    """Yield each trial that beats those before it, until the gap closes or the search gives up."""
    best_value = -np.inf
    gaps: list[float] = []
    while trial := search.next_trial(best_value):
        if (value := trial.feasible_value(tolerance)) > best_value:
            best_value = value
            yield trial
            if tolerance == np.inf:  # any policy will do
                return
        gaps.append(search.untried_upper_bound - best_value)
        control.show_progress(f"launches: tried {counted(len(gaps), 'choice')}")
        if len(gaps) == settings.max_trials or _has_stalled(gaps, settings):
            return
        if best_value > -np.inf and search.is_out_of_work:
            return


def _has_stalled(gaps: list[float], settings: BendersSettings) -> bool:
    """Say whether the recent trials have hardly lowered the gap. `gaps` has one for each trial."""
    if len(gaps) <= settings.stall_trials:
        return False
    return gaps[-1] > (1 - settings.stall_progress) * gaps[-settings.stall_trials]


def verified_optimum(
    search: LaunchSearch, best: Trial, options: SolveOptions, control: RunControl
) -> LaunchOptimum:
    """Recheck the best trial's policy as one of the whole campaign, with its setup costs."""
    solved_at = control.clock
    subproblem = with_ties_broken(best.optimum, options, control)
    assert subproblem.policy is not None
    with control.ignoring_stops():
        policy = search.launches.on_all_pairs(subproblem.policy, best.launched)
        checked = audit(search.launches.dataset, policy, is_list=False)
    upper_bound = max(search.upper_bound, checked.value)
    dual_bound = DualBound(upper_bound, plan_gap=0.0, unproven_units=0)
    claim = LaunchOptimum(
        compiled=subproblem.compiled,
        status="stopped",
        solution=replace(subproblem.solution, iterations=search.iterations),
        solved_at=solved_at,
        policy=policy,
        audit=checked,
        prices=subproblem.prices,
        dual_bound=dual_bound if np.isfinite(upper_bound) else None,
        search=search,
        best=best._replace(optimum=subproblem),
    )
    return _judged(claim, search.tolerances)


def _judged(claim: LaunchOptimum, tolerances: list[float]) -> LaunchOptimum:
    """Call a claim optimal at the first of the ascending `tolerances` that its gap meets, if any.

    Only the gap may use a looser tolerance. The rules must hold to the first one.
    """
    assert claim.audit is not None
    if claim.audit.max_violation > tolerances[0]:
        return claim
    for tolerance in tolerances:
        if (judged := claim.optimal_if_within(tolerance)).status == "optimal":
            return replace(judged, launch_tolerance=tolerance)
    return claim
