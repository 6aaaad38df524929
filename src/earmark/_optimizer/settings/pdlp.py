"""The tuning constants of PDLP."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PdlpSettings:
    """The restarted primal-dual hybrid gradient method."""

    max_iterations: int = 1_000_000
    check_interval: int = 40  # A check of the error costs several iterations.
    # The method aims at this share of the tolerance, to allow for the verifier's rounding errors.
    tolerance_share: float = 0.5
    ray_test_growth: float = 1.5  # The iterations grow by this factor between two tests for a ray.
    restart_decay: float = 0.5  # The paper restarts when the normalized duality gap has halved.
    max_inner_loop_share: float = 0.36  # PDLP also restarts after this share of all iterations.

    # These are the exponents of PDLP's adaptive step size.
    step_reduction_exponent: float = 0.3
    step_growth_exponent: float = 0.6
    max_step: float = 1e3
    primal_weight_range: tuple[float, float] = (1e-6, 1e6)

    # A power iteration finds the operator's norm. It approaches from below, so a margin is added.
    max_power_steps: int = 50
    norm_precision: float = 1e-3
    norm_margin: float = 1.05

    # The normalized gap needs the step that reaches a given distance, and searches for it. The
    # search ends within `gap_search_precision` of that distance. It also ends when the distance
    # changes by less than the share `gap_search_stall`, as the path has then ended in a corner.
    max_gap_searches: int = 8
    gap_search_precision: float = 0.1
    gap_search_stall: float = 1e-3

    # Each projection onto the rows starts from the last one, so a rough projection will do.
    active_set_updates: int = 3
    max_projection_cycles: int = 40  # This limit applies after each update of the active set.
    projection_tolerance: float = 1e-3  # This is relative to the first cycle's largest change.

    # A step over fewer units than this costs less than the calls that would screen them.
    min_screened_units: int = 2000
    max_screen_age: int = 20  # After so many iterations, many of the kept units have settled.
    # A screen keeps the units within a multiple of the duals' last drift. The multiple is in this
    # range, and is larger if the previous screen expired early.
    screen_drift_range: tuple[float, float] = (2.0, 4.0)
