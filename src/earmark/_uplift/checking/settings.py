"""The thresholds of the checks of an experiment's randomization."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CheckSettings:
    """`CheckSettings` decide which findings are real, and which of those would change a result."""

    # At this level, a hundred columns of a sound experiment raise no alarm.
    significance_level: float = 1e-6
    chance_z: float = 2  # This many standard errors of a statistic are put down to chance.
    small_arm_rows: int = 50  # An arm with fewer rows gets a warning.

    # These say how a column is prepared for the tests.
    sample_rows: int = 200_000  # An imbalance that does not show in this many rows does no harm.
    tested_labels: int = 12  # This many of a column's commonest labels are tested.
    winsorized_share: float = 0.001  # This share of the values is clipped at each end.
    most_strata: int = 100  # A numeric column with more distinct values is a measurement.
    fewest_clusters: int = 10  # A column of clusters has more labels than a column of arms does.

    # These are shares of the arm's variance that a column explains.
    outcome_r_squared: float = 0.02  # Another outcome, such as visits, explains less.
    adjustable_r_squared: float = 0.1  # Above this, adjusting for a column understates its bias.
    copy_r_squared: float = 0.98  # A copy of the arm explains more.

    # Up to these two values, a 95% interval still holds the truth about nine times in ten.
    harmless_bias: float = 0.5  # This is in standard errors of an arm's mean.
    harmless_design_effect: float = 1.3
    # A bias of this many standard errors is too much to risk on a guess that a column came later.
    grave_bias: float = 2.0

    # A sum of inverse propensities is wrong if it misses by more than `propensity_z` standard
    # errors, and also by more than `propensity_tolerance` of the rows.
    propensity_z: float = 5
    propensity_tolerance: float = 0.02
    # The propensities are taken for the chance of treatment if, read that way, they leave less than
    # this share of the imbalance that they leave as stated.
    flipped_imbalance_share: float = 0.5


DEFAULT_CHECKS = CheckSettings()
