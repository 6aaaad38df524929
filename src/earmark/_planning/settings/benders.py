"""The tuning constants of the choice of launches."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class StepWork:
    """The work of one step of the search: a fixed part, and a part for each pair."""

    fixed: float
    per_pair: float
    per_pair_in_plans: float  # this replaces `per_pair` under contact rules


@dataclass(frozen=True)
class EffortSettings:
    """When a search for launches settles for a looser tolerance, unless the user has stated one."""

    # The search moves on to the next of these each time that it has used up an allowance of work.
    looser_tolerances: tuple[float, ...] = (1e-3, 2e-3, 5e-3)
    max_allowances: int = 10  # after these, a search that has a policy gives up
    # A unit of work is what a cut spends on one pair. The smallest allowance takes a second or two.
    allowance_per_pair: float = 100.0
    min_allowance: float = 3e8

    # These constants model the work of a cut, of a solve under one choice, and of the master's MIP.
    cut: StepWork = StepWork(fixed=100_000.0, per_pair=1.0, per_pair_in_plans=8.0)
    solve: StepWork = StepWork(fixed=2_000_000.0, per_pair=35.0, per_pair_in_plans=120.0)
    work_per_master_entry: float = 4000.0


@dataclass(frozen=True)
class BendersSettings:
    """How launches are chosen. A *trial* is a solve of the campaign under one choice of them."""

    effort: EffortSettings = field(default_factory=EffortSettings)

    # The search closes the gap to this share of the run's tolerance.
    tolerance_share: float = 0.5
    max_trials: int = 1000
    # The search gives up when this many trials in a row have closed less than this share of the
    # gap.
    stall_trials: int = 40
    stall_progress: float = 0.1
    # If this many trials have found no policy, the search tries launching everything, and nothing.
    trials_before_extremes: int = 5
    # One step of the search may leave this share of the remaining gap to later steps.
    gap_share: float = 0.1
    # Until there is a policy, the remaining gap is taken to be this share of the objective.
    first_gap: float = 1e-2

    # The local search from each new best choice cuts at this many neighbours at most. It moves to
    # one that gains this share of the objective. A step considers opening each of this many
    # launches, and closing each of as many.
    max_swaps: int = 20
    min_swap_gain: float = 1e-5
    max_swapped_launches: int = 40

    # With up to this many launches, the master tabulates every choice. A cut then takes
    # milliseconds.
    max_enumerated_launches: int = 20
    # With more launches, the master is a MIP. HiGHS solves it to this relative gap or a smaller
    # one, but stops after this many steps. Its dual bound is valid either way.
    max_master_gap: float = 1e-2
    max_master_steps: int = 2000
    # A cut is far cheaper than a trial, so rounds of cuts at the master's proposals come before
    # each trial. They may take the work of this many trials.
    max_solves_per_proposal: float = 2.0
    # Between two trials, the last Farkas ray may rule out this many proposals.
    max_ruled_out: int = 100

    # One dual vector gives the master's LP relaxation at most this many rounds of cuts.
    max_relaxation_cuts: int = 100
    # After one trial, the relaxation makes at most this many new dual vectors.
    max_dual_updates: int = 10
    # A cut or a new dual vector must lower the relaxation's upper bound by this share of it.
    min_improvement: float = 1e-4
    # The relaxation is cut this share of the way from the core point to its solution.
    core_point_step: float = 0.3
    # A whole choice is moved by this share toward the core point, to pick among equal cuts.
    core_point_weight: float = 1e-8
    # One trial gives feasibility cuts for at most this many infeasible units of each shard.
    max_infeasible_units: int = 100
    # The dual that `own_duals` gives a launch's minimum is at most this many typical profits. Any
    # value gives a valid cut.
    shortfall_penalty: float = 100.0
    own_duals_tolerance: float = 1e-4  # the relative gap of the auxiliary solve for those duals

    # Another choice of launches is rounded if its list may be better by this share.
    min_list_gain: float = 1e-3
    max_rounded_choices: int = 8
    max_trials_for_list: int = 40
