"""The options of a solve, and the record of its verified answer."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

from earmark._campaign.compiling.problem import CompiledProblem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.constraint import PricesByRule
from earmark._optimizer.problem.shard import Choice
from earmark._optimizer.settings import DEFAULT_SETTINGS, OptimizerSettings
from earmark._optimizer.solution import Solution, relative_gap
from earmark._planning.infeasibility.clash import Clash
from earmark._planning.verify.audit import Audit
from earmark._planning.verify.bounds import DualBound
from earmark._runtime.arrays import Bools
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.tolerances import OPTIMALITY_TOL

Status = Literal["optimal", "infeasible", "stopped"]
Method = Literal["auto", "pdlp", "highs", "pdlp-paper", "pdhg"]

# If unproven plans make up more than this share of the gap, the plan search is reported as the
# reason why there is no proof of optimality.
_PLAN_SEARCH_SHARE = 0.1


class SolveOptions(NamedTuple):
    """The options of one solve for a policy."""

    tolerance: float = OPTIMALITY_TOL  # the relative gap and violation at which a policy is optimal
    method: Method = "auto"
    breaks_ties: bool = False  # whether to choose among equally good policies by hash
    exact: bool = False  # whether to solve to a tolerance of 0, as a later objective's floor needs
    optimizer: OptimizerSettings = DEFAULT_SETTINGS
    # Unless the user stated the tolerance, the search for the best launches may loosen it.
    is_tolerance_stated: bool = False


@dataclass(frozen=True)
class Optimum:
    """The best policy that a solve found, with what the verifier has proven about it."""

    compiled: CompiledProblem
    status: Status
    solution: Solution  # as the optimizer returned it, in its scaled units
    solved_at: float  # on `RunControl.clock`, before ties were broken and the answer verified
    policy: Sharded[Choice] | None = None  # by customer, even under `personalize_by`
    audit: Audit | None = None  # of the policy
    prices: PricesByRule | None = None
    dual_bound: DualBound | None = None  # what the prices prove
    unit_clashes: list[Clash] = field(default_factory=list)  # of units that have no choice at all
    earlier: Sequence["Optimum"] = ()  # one for each objective that comes before this one
    launch_tolerance: float = 0.0  # the tolerance of the search for launches, or 0 if none ran

    @property
    def dataset(self) -> Dataset:
        """Return the dataset that the policy and its audit refer to."""
        return self.compiled.dataset

    @property
    def has_launches(self) -> bool:
        """Say whether the solve had to choose launches. If so, this is a `LaunchOptimum`."""
        return False

    @property
    def launched(self) -> Bools | None:
        """Return which launches the policy opens, or None if none were chosen."""
        return None

    @property
    def subproblem(self) -> "Optimum":
        """Return the optimum of the linear program alone, with any launches fixed as chosen."""
        return self

    @property
    def upper_bound(self) -> float | None:
        """Return a value that no policy can beat."""
        return None if self.dual_bound is None else self.dual_bound.value

    @property
    def gap(self) -> float | None:
        if self.audit is None or self.upper_bound is None:
            return None
        min_scale = self.dataset.statistics.min_gap_scale
        return relative_gap(self.audit.value, self.upper_bound, min_scale)

    @property
    def objective(self) -> float | None:
        """Return the policy's value in the user's sense, as a profit or as a cost."""
        return None if self.audit is None else self.dataset.as_objective(self.audit.value)

    @property
    def objectives(self) -> list[float | None]:
        """Return the best value of each objective in turn, in the user's sense."""
        return [each.objective for each in [*self.earlier, self]]

    @property
    def rests_on_unproven_plans(self) -> bool:
        """Say whether units whose best plan is not proven account for a good part of the gap."""
        if self.dual_bound is None or not self.dual_bound.unproven_units:
            return False
        reached = 0.0 if self.audit is None else self.audit.value
        return self.dual_bound.plan_gap > _PLAN_SEARCH_SHARE * (self.dual_bound.value - reached)

    @property
    def stopped_by(self) -> str | None:
        """Name the search that gave up before it had a proof, if one did."""
        if self.status == "stopped" and self.rests_on_unproven_plans:
            return "plan search"
        if any(each.has_launches and each.status == "stopped" for each in [*self.earlier, self]):
            return "launch search"
        return None

    def optimal_if_within(self, tolerance: float) -> Self:
        """Set the status to "optimal" if the verified gap and violation are both small enough."""
        if self.audit is None or self.gap is None:
            return self
        is_optimal = self.gap <= tolerance and self.audit.max_violation <= tolerance
        return replace(self, status="optimal") if is_optimal else self
