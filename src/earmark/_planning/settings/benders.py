"""The tuning constants of the choice of launches."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BendersSettings:
    """How launches are chosen. A *trial* is a solve of the campaign under one choice of them."""

    # The search closes the gap to this share of the run's tolerance.
    tolerance_share: float = 0.5
    max_trials: int = 1000
    # The search gives up when this many trials in a row have closed less than this share of the
    # gap.
    stall_trials: int = 40
    stall_progress: float = 0.1
    # If this many trials have found no policy, it tries launching everything, and nothing.
    trials_before_extremes: int = 5
    # One step of the search may leave this share of the remaining gap to later steps.
    gap_share: float = 0.1

    # With up to this many launches, the master tabulates every choice. A cut then takes
    # milliseconds.
    max_enumerated_launches: int = 20
    # With more launches, the master is a MIP. HiGHS solves it to this relative gap or a smaller
    # one, but stops after this many steps. The bound is valid either way.
    max_master_gap: float = 1e-3
    max_master_steps: int = 2000
    # A cut is far cheaper than a trial, so several rounds of cuts come before each trial. But each
    # round solves the master again, and one solve of it as a MIP takes as long as a trial with
    # `pairs_per_master_solve` pairs.
    max_cut_rounds: int = 100
    pairs_per_master_solve: int = 100_000

    # The first limit is on the cuts that one dual vector gives the master's LP relaxation. The
    # second is on the new dual vectors after one trial.
    max_relaxation_cuts: int = 100
    max_dual_updates: int = 10
    # A cut or a new dual vector must lower the relaxation's bound by this share of it.
    min_improvement: float = 1e-4
    # A whole choice is moved by this share toward the core point, to pick among equal cuts.
    core_point_weight: float = 1e-8
    # One trial gives feasibility cuts for at most this many infeasible units of each shard.
    max_infeasible_units: int = 100
    # In the auxiliary solve of `own_duals`, each contact that is missing from a launch's minimum
    # costs this many typical surpluses. Any value gives a valid cut.
    shortfall_penalty: float = 100.0

    # Another choice of launches is rounded if its list may be better by this share.
    min_list_gain: float = 1e-3
    max_rounded_choices: int = 8
    max_trials_for_list: int = 40
