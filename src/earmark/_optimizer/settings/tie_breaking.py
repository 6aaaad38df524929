"""The tuning constants of the choice among equally good policies."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TieBreakingSettings:
    """The second solve, in which hashes choose among the optimal policies."""

    profit_weight: float = 1e6  # A profit weighs this much more than a hash.
    # No difference in hashes can pay for leaving slack in a row that has this dual.
    max_row_dual: float = 30.0
    max_pairs_without_newton: int = 20_000  # Up to this size, the Newton phase is skipped.
    # The tied units' part of a row may be about 0, which is no scale for judging a violation. So
    # the row keeps at least this share of its scale in the whole problem.
    min_row_scale_share: float = 0.01
