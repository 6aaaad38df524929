"""The tuning constants of rounding."""

import math
from dataclasses import dataclass

from earmark._runtime.tolerances import LIST_GAP_TOL


@dataclass(frozen=True)
class TargetSettings:
    """How rows are tightened for rounding. Margins and distances are in customers."""

    # A row that gets a margin gets `margin` for each of its totals. After a list has broken a row,
    # its margin is at least `min_widened_margin`.
    margin: float = 0.5
    min_widened_margin: float = 0.25
    # A margin costs next to nothing in a row to which more than this many customers can add.
    cheap_margin_customers: float = 2000
    # A total whose allowed range is narrower than this has no room for a margin on each side.
    min_range_for_margin: float = 2
    # A pass of bound propagation carries a limit across one chain. Propagation is given up after
    # `base_passes`, plus one pass for each of up to `max_chains_crossed` chains.
    base_passes: int = 100
    max_chains_crossed: int = 1000
    # Bound propagation moves the counts in one direction, and so misses solutions behind its start.
    # The start is therefore shifted back by each of these offsets in turn.
    start_offsets: tuple[int, ...] = (0, 2, 50)
    # Among small counts, propagation can run far past the policy's, even down to 0. So if the
    # counts cost much, it is also started from these shares further back.
    far_start_shares: tuple[float, ...] = (0.1, 0.2, 0.4, 0.7)
    # The counts are improved by at most `max_cuts` minimum cuts. A cut that leaves more than
    # `max_loss_left_by_cut` of the loss is idle, and ends the search. Where a cap limits a sum of
    # compared counts, the search goes on through `max_idle_cuts` idle cuts in a row.
    max_cuts: int = 8
    max_loss_left_by_cut: float = 0.98
    max_idle_cuts: int = 2
    # If the intervals miss such a cap, each customer too many counts as this many typical profits.
    loss_per_shortfall: float = 100
    # One cut moves a count by at most this share of its customers, and at most this many steps. The
    # graph has a node for each step.
    cut_reach: float = 0.01
    max_cut_steps: int = 6
    max_cut_edges: int = 3_000_000  # no cut is made in a larger graph


@dataclass(frozen=True)
class BranchingSettings:
    """When the bound on all lists is lowered by branching on small counts."""

    # Up to `max_trials` counts are tried, of those that are under `max_count` in the policy.
    max_count: float = 10
    max_trials: int = 6
    # The two LPs are solved only if both branches seem to lose this share of the policy's value.
    loss_worth_branching: float = 3e-3
    max_depth: int = 10


@dataclass(frozen=True)
class CandidateSettings:
    """Which units repair may move, and how the LP over those units is solved."""

    # Each entry is a number of bins, and the number of option classes in a problem with fewer bins.
    # More classes would make too many kinds of move for the search.
    option_classes: tuple[tuple[float, int], ...] = ((2000, 6), (20_000, 3), (math.inf, 1))

    # Under plan rules, the plans are listed that lose at most `max_plan_loss` typical profits. That
    # limit is for `usual_moves_per_kind`, and grows in proportion to the moves wanted. It shrinks
    # where there are more than `many_units_per_move` units for each move, because the cheapest
    # moves are then far cheaper.
    max_plan_loss: float = 0.5
    usual_moves_per_kind: int = 3
    many_units_per_move: int = 3000

    # The LP breaks a row rather than raise its dual past both of these limits.
    max_dual_rise: float = 1e3  # in typical profits
    max_dual_factor: float = 11
    # The LP starts with the rows whose slack, in customers, is under the first value. When a row
    # turns out to be broken, rows with less slack than the second value are added along with it.
    slack_at_first: float = 3.0
    slack_later: float = 1.0


@dataclass(frozen=True)
class SurrogateSettings:
    """The surrogate cost of changing a member's sampled choice, under `personalize_by`."""

    cost_if_split: float = 0.1  # for a pair on which the policy is fractional
    cost_if_certain: float = 10.0  # for a pair on which the policy is 0 or 1
    noise: float = 0.1  # the share of that cost which varies by hash, so that members do not tie


@dataclass(frozen=True)
class RepairSettings:
    """How a rounded list is repaired. Losses are shares of the policy's value."""

    attempts: int = 3
    # The first attempt gathers `first_moves` candidate moves over all kinds of move. Later attempts
    # grow up to `max_moves`.
    first_moves: int = 15_000
    max_moves: int = 2_000_000
    min_moves_per_kind: int = 3
    # Each further attempt gathers this many times the moves.
    move_growth: int = 3

    # The local search stops at this loss.
    negligible_loss: float = 3e-6
    # Under `personalize_by`, the local search stops at this loss in surrogate profits instead. That
    # is about ten changes to the sampled list.
    negligible_group_loss: float = 1.0
    # A loss above this one is worth another solve of the LP, or better counts for the target.
    loss_worth_a_solve: float = 3e-4
    # A dual bound is loose, so the LP is solved again only if the bound promises this many times
    # `loss_worth_a_solve`.
    dual_bound_safety_factor: float = 3
    # For a target that costs more than this, the LP is solved again before any move is tried.
    distant_target_loss: float = 5e-3
    # Under listed comparisons of counts, a list that loses more than this is searched once more.
    loss_worth_improving: float = 4e-3
    # If more binding rows than this are tied together, the first attempt omits the candidate LP. It
    # then restarts if the policy misses a row of the target by more than this many customers.
    max_lp_rows: int = 2000
    max_violation_without_lp: float = 1


@dataclass(frozen=True)
class LocalSearchSettings:
    """How the local search works. *Work* is counted in moves looked at, and never in seconds.

    A *cycle* raises the rows' weights for some passes over the rows, and then lowers them again.
    """

    # The work is limited to a base, which takes about a second, plus some for each candidate column
    # and for each of up to `max_pairs_for_work` pairs.
    base_work: int = 300_000_000
    work_per_column: int = 2000
    work_per_pair: int = 1500
    max_pairs_for_work: int = 1_000_000
    # The kernel returns after this much work, so that a stop is noticed.
    work_per_call: int = 5_000_000
    # Once the list keeps the rows, the search gets its full work only if the possible gain is this
    # many times the negligible loss. A smaller gain gets proportionally less.
    losses_for_full_work: float = 300
    # Once the list keeps the rows, a cycle starts only if it will likely end within this much work
    # of the last gain. A cycle is cut short once this much work, plus `work_per_column` for each
    # column, has passed without a gain.
    max_work_without_gain: int = 100_000_000
    # A *gain* lowers the loss by this many times the negligible loss.
    losses_for_a_gain: float = 100

    # Moves are made among this many of a unit's best columns, plus those that it has selected. The
    # number of moves grows as the square of this.
    columns_per_unit: int = 7
    # With more candidate units than this, few of them move twice. Only the moves from a selected
    # column and back to it are then listed.
    max_units_for_all_moves: int = 8000
    passes_per_cycle: int = 60
    # The search ends after this many cycles in a row without a better list.
    max_idle_cycles: int = 40
    # While rows stay broken, only one cycle in this many lowers the weights.
    cycles_per_lowering: int = 3
    # The *effort* limits the work spent on finding one sequence of moves. It starts at the first
    # value, and doubles with each cycle up to the second.
    first_effort: int = 800
    max_effort: int = 3200

    # A row's first weight is the cost, per unit of slack, of the move with this rank among the
    # moves that change the row. The cheapest move has rank 0.
    typical_move_rank: int = 12
    # A row's first weight is at least this factor times (1 + the row's dual).
    min_weight: float = 1e-6
    # When a weight on violation is lowered, a random share of it is kept, up to this one. The
    # result is clipped to these multiples of the first weight (plus the dual, for the upper end).
    violation_weight_kept: float = 0.3
    weight_multiples: tuple[float, float] = (0.1, 30)
    # When a weight on slack is lowered, this share of it is kept.
    slack_weight_kept: float = 0.1


@dataclass(frozen=True)
class MipEffort:
    """The limits of one run of HiGHS's MIP solver."""

    work: int  # HiGHS's steps, times the number of rows and columns
    gap: float  # the relative gap that is good enough


@dataclass(frozen=True)
class MipSettings:
    """When a whole campaign goes to HiGHS's MIP solver, and for how long."""

    # With up to this many pairs, the MIP comes before repair. It is quick at this size, and mostly
    # ends in a proof.
    max_pairs_first: int = 500
    # With up to this many pairs, the MIP also tries to improve on a list that is already good.
    max_pairs: int = 5000
    # With up to this many pairs, the MIP is tried if there is no good list yet.
    max_pairs_to_rescue: int = 20_000
    max_rows: int = 50_000

    # The usual effort takes some seconds. The great one is for units with many plans.
    usual_effort: MipEffort = MipEffort(work=1_500_000, gap=LIST_GAP_TOL)
    great_effort: MipEffort = MipEffort(work=8_000_000, gap=1e-3)
    # A campaign with at most `max_pairs_first` pairs gets this many times the work while no list
    # keeps its rules.
    work_factor_without_list: int = 5
    step_overhead: int = 200  # the fixed cost of one of HiGHS's steps, counted in rows and columns


@dataclass(frozen=True)
class SoftComparisonSettings:
    """How a soft similarity rule is rounded. Gains and losses are shares of the policy's value."""

    # The rule is rounded in turns, each of which is a solve. Rounding ends after `max_idle_turns`
    # turns in a row that gain less than `min_turn_gain`. The first turn starts from a policy's
    # totals rather than a list's, and often gains nothing.
    max_turns: int = 12
    max_idle_turns: int = 2
    min_turn_gain: float = 2e-4
    # No further turn is made once the list loses less than this.
    loss_worth_a_turn: float = 1e-3
    # In a turn, a total's cost is exact at these distances, in customers, and a little too high in
    # between.
    breakpoint_distances: tuple[int, ...] = (1, 2, 4, 16, 128)

    # If the list loses more than this, a minimum cut tries to prove that every list loses as much.
    # Above `quick_proof_rows`, the loss must be larger in proportion to the rows.
    loss_worth_a_proof: float = 5e-4
    quick_proof_rows: int = 30_000
    # Each row has some dozens of edges, which are all held in memory. So the cut takes at most this
    # many rows, those nearest to their limits.
    max_proof_rows: int = 300_000
    # For each count, the cut's graph has this many steps on each side of the value that the
    # customers' best choices give it.
    steps_a_side: int = 4


@dataclass(frozen=True)
class RoundingSettings:
    """How a policy is rounded. Gains and losses are shares of the policy's value."""

    targets: TargetSettings = TargetSettings()
    branching: BranchingSettings = BranchingSettings()
    candidates: CandidateSettings = CandidateSettings()
    surrogate: SurrogateSettings = SurrogateSettings()
    repair: RepairSettings = RepairSettings()
    local_search: LocalSearchSettings = LocalSearchSettings()
    mip: MipSettings = MipSettings()
    soft_comparisons: SoftComparisonSettings = SoftComparisonSettings()

    # This says whether the campaign is also rounded with its soft rules made hard.
    tries_soft_rules_hard: bool = True
