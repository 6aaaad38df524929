"""The tuning constants of column generation and of its restricted master."""

from dataclasses import dataclass


@dataclass(frozen=True)
class BlockSettings:
    """Benders decomposition of a large LP into blocks of rows."""

    rows_per_block: int = 4000  # Such a block solves as quickly, row for row, as a tiny one.
    max_block_share: float = 0.6  # With a block of more of the rows, decomposing saves too little.
    max_linking_columns: int = 15  # Cutting planes need ever more iterations with more.
    max_iterations: int = 100
    # The linking columns move within a trust region, whose radius is in customers. A step to its
    # edge makes it grow if the step gained, and shrink if not.
    min_radius: float = 0.02
    radius_growth: float = 3.0
    radius_shrinkage: float = 0.5


@dataclass(frozen=True)
class MasterSettings:
    """The restricted master in HiGHS."""

    # A simplex that needs more pivots than these two allow together is cycling.
    base_pivots: int = 1000
    pivots_per_row_or_column: int = 20
    # An optimal basis has as many moves of zero reduced profit as rows with a positive dual. A
    # starting basis is guessed only if that ratio is in this range: with far fewer such moves they
    # form no basis, and with far more they form too many to choose from.
    ties_per_dual_range: tuple[float, float] = (0.4, 1.5)
    # A master with at least this many rows, and no basis to start from, is first solved without its
    # long rows. A row is long if it has entries in more than this share of the moves.
    min_rows_for_two_stages: int = 4000
    long_row_share: float = 0.05
    blocks: BlockSettings = BlockSettings()


@dataclass(frozen=True)
class TrustRegionSettings:
    """The box around the best duals so far, in which the master's duals must stay."""

    # The first radius is this many times a dual's likely error. The true error is seldom larger.
    initial_radius: float = 5
    growth: float = 8  # Each touch of the edge costs a pass, and a wide box costs many pools.
    # Duals that move together may reach the edge one at a time, each in a round of its own. So if a
    # round changes no pool, the radius grows for each dual that has moved this share of it.
    near_edge: float = 0.25
    # A radius of this many typical profits comes from an extreme coefficient. The dual may have
    # orders of magnitude still to move, so the radius then grows by `fast_growth`.
    fast_growth_from: float = 1e6
    fast_growth: float = 1e4


@dataclass(frozen=True)
class WorkingRowSettings:
    """Which rows join the restricted master."""

    # Only a total's worst few violated rows join the master at once. Most others then hold too.
    new_per_total: int = 3
    # With a violated row, the master takes in the rows whose slack is under this share of their
    # customers. Among ties the totals violate a few more rows each round, so the share grows.
    initial_slack: float = 0.002
    slack_growth: float = 4
    max_slack: float = 1e6

    first_dense_per_total: int = 4  # A total starts with at most this many dense rows.
    new_dense_per_total: int = 12  # A round adds at most this many more.
    # Either time, a total gets this many if it has the candidates, even where that takes the rows'
    # other totals past those limits.
    min_dense_per_total: int = 2
    # A dense row waits if it matters less than this share of the one that matters most.
    min_priority_share: float = 1e-4


@dataclass(frozen=True)
class ColumnGenerationSettings:
    """Column generation, which goes from estimated duals to an optimal policy."""

    max_rounds: int = 500  # This is only a guard: a few dozen rounds are many.
    # The rounds aim at this share of the tolerance. The rest is for the verifier's rounding errors.
    tolerance_share: float = 0.1
    # Duals on the trust region's edge prove a bound, but may be far from the optimal duals that the
    # user is shown. While any dual is on the edge, the gap must fall to this share of the target.
    gap_share_at_edge: float = 1e-3

    # In the first pass, a unit gets columns if its margin is within this many smoothings. Later
    # passes use a share of that, since the master's duals are far more exact than the estimate.
    first_max_margin: float = 1.5
    later_margin_share: float = 0.2
    # Under plan rules, the first pass looks for a runner-up within this many times that margin.
    runner_up_margins: float = 100

    # Finer pools need fewer rounds, and coarser ones give a quicker master. Each entry here is a
    # number of margin buckets, and the multiple of the column budget that its pools may have. The
    # first entry that fits is used. With no buckets, pools ignore their bins and mostly need
    # splitting again, so one bucket is worth a larger master.
    budgets_by_buckets: tuple[tuple[int, float], ...] = ((64, 2), (8, 2), (1, 4), (0, float("inf")))
    base_column_budget: int = 20_000  # HiGHS takes so many columns in less time than a pass.
    column_budget_per_row: int = 30

    # If the tied pools have more members than this on average, there are ties to break, however
    # many rows bind.
    tied_pool_size: float = 1.2

    working_rows: WorkingRowSettings = WorkingRowSettings()
    trust_region: TrustRegionSettings = TrustRegionSettings()
    master: MasterSettings = MasterSettings()
