"""The tuning constants of the Newton phase."""

from dataclasses import dataclass

from earmark._optimizer.settings.plans import ROUGH, PlanSearchSettings


@dataclass(frozen=True)
class ScheduleSettings:
    """How fast the smoothing and the barrier parameter shrink, and when they are small enough.

    The smoothing is in typical profits. The barrier parameter is compared with its square, since a
    dual that is off by the smoothing leaves about that share of a row's customers as slack.
    """

    # For each binding row, the Newton phase leaves the master `near_ties_at_one_row / sqrt(rows)`
    # near ties, clipped to the range below. More rows get fewer each, because the master's time
    # grows faster than that of a Newton step.
    near_ties_at_one_row: float = 400
    near_ties_per_row_range: tuple[float, float] = (1.5, 6.0)
    # As far as that range allows, at most one in this many units is left as a near tie, since a
    # step over few units is quick.
    min_units_per_near_tie: int = 80
    # Dense rows count as one binding row for each of their totals. The master then has several rows
    # for each one that is counted, so this smaller number of near ties replaces the range.
    near_ties_per_dense_total: float = 0.75
    min_near_ties: int = 1000
    # While near ties x binding rows is under `cheap_master_size`, the master is quicker than one
    # more pricing pass over a large problem. A small problem's pass is cheap too, so this rule
    # allows only one near tie for every `units_per_cheap_near_tie` units.
    cheap_master_size: int = 200_000
    units_per_cheap_near_tie: int = 200
    # If the share of units that are near ties exceeds this many times the smoothing (in typical
    # margins), they are taken for exact ties, which no smaller smoothing would remove.
    max_near_tie_density: float = 8
    max_final_smoothing: float = 0.03

    # The phase ends when all three of these hold, which puts the iterate near the central path.
    final_smoothing_slack: float = 1.5  # smoothing <= this x final smoothing
    centered_barrier: float = 0.01  # barrier parameter <= this x smoothing^2
    centered_residual: float = 0.05  # primal residual <= this x smoothing
    # The phase never ends after a step that moved the totals' duals by this many smoothings. Along
    # a nearly flat direction, the residual is small although the duals have far to go.
    max_last_dual_change: float = 3
    # With exact ties, the phase ends once barrier parameter <= this x smoothing^2. The binding rows
    # can then be told from the slack ones.
    tied_barrier: float = 3e-4

    # A step aims the barrier parameter no lower than these times the square of the final and of the
    # present smoothing. Lower aims give short steps.
    min_barrier_at_final: float = 0.003
    min_barrier_at_present: float = 1e-4

    # The smoothing stays above the likely error of the duals, or Newton's linear model fails.
    min_smoothing_ratio: float = 0.4  # A step keeps at least this share of the smoothing.
    smoothing_per_root_barrier: float = 5
    smoothing_per_residual: float = 2
    # The dense rows' duals catch up slowly once the smoothing is narrow, and the master needs many
    # rows to correct them. So the smoothing stays above this many times their change in the step.
    smoothing_per_dual_change: float = 4
    dense_smoothing_ratio: float = 0.9  # That rule keeps at most this share of the smoothing.
    max_dense_dual_change: float = 0.2  # The phase ends only at a change <= this x smoothing.

    # Exact ties are suspected when halving a narrow smoothing hardly thins out the near ties.
    narrow_smoothing: float = 0.2  # smoothing < this x typical margin
    tied_survival: float = 0.75  # near ties > this x near ties at double the smoothing
    settled_residual: float = 0.2  # primal residual <= this x smoothing
    min_ties_per_row: float = 2  # Each binding row keeps about one near tie at any smoothing.

    # After the phase, a row's sum may still move by this x smoothing x the row's customers. A row
    # with less slack than that starts in the master. The second value applies with exact ties.
    movement_per_smoothing: float = 0.15
    tied_movement_per_smoothing: float = 2.0
    max_movement_smoothing: float = 0.04  # That formula caps the smoothing at this value.


@dataclass(frozen=True)
class DampingSettings:
    """Levenberg's damping, which is added to the Hessian's diagonal for each customer."""

    initial: float = 0.1
    minimum: float = 1e-3
    # Where the median total has more customers than this, the minimum shrinks in proportion. Many
    # overlapping totals can have a nearly flat direction, which that much damping would swamp.
    customers_at_minimum: float = 1000
    iterative_minimum: float = 0.03  # This applies while conjugate gradients solve the system.
    maximum: float = 1e3
    short_step: float = 0.2  # A shorter step raises the damping.
    max_backtracked_steps: int = 5  # The phase ends after this many shortened steps in a row.


@dataclass(frozen=True)
class DirectionSettings:
    """Mehrotra's centering and Gondzio's centrality correctors."""

    centering_range: tuple[float, float] = (0.05, 0.3)  # A step aims at this share of the barrier.
    max_correctors: int = 3
    long_step: float = 0.9  # A longer step needs no corrector.
    step_increase: float = 0.3  # A corrector aims to lengthen the step by this much.
    min_step_increase: float = 0.01  # A corrector that gains less is dropped.
    neighborhood: float = 10  # A product is central within this factor of its target.


@dataclass(frozen=True)
class SubsetSettings:
    """Which units the smoothed dual is evaluated on: a sample at first, and later the near ties."""

    # A sample's stride is a power of this, so that one sample serves several Newton steps. It must
    # itself be a power of 2.
    stride_base: int = 4
    min_sample: int = 50  # A sample has at least this many customers for each total.
    # A sample also has at least this / smoothing^2 customers for each total, which keeps a total's
    # sampling error under the smoothing.
    sample_at_full_smoothing: float = 2
    # Screening keeps the units whose margin is within this many smoothings, or this many times the
    # last drift of the duals, which are likely to move as far again.
    kept_smoothings: float = 6
    kept_drifts: float = 2
    max_kept_share: float = 0.4  # With more units kept, screening does not pay for the copy.
    # A pass over fewer units than this costs less than the calls that would screen them.
    min_screened_units: int = 2000
    # A pass over all units looks for rival plans this many typical profits beyond the smoothing.
    # Later passes skip a unit until one of its rival plans may have caught up.
    plan_look_ahead: float = 0.1

    # A shard's capacity for off-diagonal Hessian entries is in this range. Once it is used up,
    # further near ties add to the diagonal alone.
    off_diagonal_range: tuple[int, int] = (100_000, 2_000_000)
    coupled_classes: int = 50  # At most about this many classes of options meet within one cell.


@dataclass(frozen=True)
class MarginSettings:
    """The samples of margins that set the first smoothing and detect exact ties."""

    # Under plan rules, the first smoothing is a multiple of the range of a unit's best plans. That
    # range is measured on about this many units of each shard.
    units_for_plan_range: int = 100
    smoothing_per_plan_range: float = 2.0
    min_initial_smoothing: float = 0.003

    units_for_ties: int = 1000  # The test for exact ties looks at so many units of each shard.
    digits: int = 9  # Margins that agree in this many decimals are equal.


@dataclass(frozen=True)
class KktSettings:
    """When the Newton system is factored whole, and how it is solved otherwise."""

    # A dense factor of more totals than this, all coupled, costs many pricing passes.
    max_dense_block: int = 700
    # Conjugate gradients stop early, since a rough direction will do.
    max_cg_steps: int = 30
    cg_reduction: float = 1e-3  # The squared residual must fall to this share of its first value.

    @property
    def max_dense_totals(self) -> int:
        """How many totals may be coupled with nearly all others. The ordering puts those last."""
        return self.max_dense_block // 4


@dataclass(frozen=True)
class CoordinateDescentSettings:
    """Coordinate descent on the duals of the dense rows."""

    sweeps: int = 30  # Each Newton step goes over the rows this many times.

    # A total's damping is the largest of three terms. The first is this times the total's size.
    # That is about the mean of its Hessian entry, which the few near ties may understate by chance.
    damping_per_total: float = 1.0
    # The second is this x smoothing x its customers, which keeps the first steps short.
    damping_per_customer: float = 0.04
    # The third is the Hessian entry of this many near ties. A total that has none then moves its
    # dual by a few smoothings a step, and seldom jumps over the next near tie.
    min_near_ties: float = 0.05


@dataclass(frozen=True)
class NewtonSettings:
    """The Newton phase, which estimates the duals."""

    max_steps: int = 80  # A solve takes 10 to 30.
    initial_slack: float = 0.3  # The first point leaves this share of a row's customers as slack.
    fraction_to_boundary: float = 0.99
    # Each trial of the line search is a pricing pass, so the search gives up soon.
    max_line_search_trials: int = 4
    backtracking: float = 0.3
    # The warm start is the last point with at least this barrier parameter. It is far enough from
    # the boundary to absorb a change of the right-hand sides.
    warm_start_barrier: float = 3e-6
    # A test for a Farkas ray costs two pricing passes, so it is made only when the largest dual has
    # grown by these factors.
    first_ray_test_growth: float = 10
    next_ray_test_growth: float = 3
    zero_dual_error: float = 0.3  # Where the phase fails, duals of 0 are taken to be this far off.
    # The phase may leave a plain row with no near ties, and its dual may then be off by this many
    # smoothings. A chain's rows get no such allowance, or their separator would stray to where too
    # few units have columns.
    plain_row_error: float = 10
    # That allowance shrinks in proportion for a row that is likely to have more near ties than
    # this. Its dual is better known, and a long move of it would give columns to very many units.
    few_near_ties: float = 10

    schedule: ScheduleSettings = ScheduleSettings()
    damping: DampingSettings = DampingSettings()
    direction: DirectionSettings = DirectionSettings()
    margins: MarginSettings = MarginSettings()
    subset: SubsetSettings = SubsetSettings()
    kkt: KktSettings = KktSettings()
    coordinate_descent: CoordinateDescentSettings = CoordinateDescentSettings()
    plan_search: PlanSearchSettings = ROUGH
