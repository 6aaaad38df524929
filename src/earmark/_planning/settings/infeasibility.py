"""The tuning constants for explaining an infeasible campaign."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InfeasibilitySettings:
    """How the least change to an infeasible campaign is found."""

    # A violation is measured against the row's limit, but against at least this share of the row's
    # customers. A row that compares two totals has no limit, and takes the second share.
    share_for_small_limit: float = 0.01
    share_for_comparison: float = 0.1
    # The sum of the relative violations may be this far above the least. A remedy shows 5 digits.
    accuracy: float = 1e-5
    # To violate a protected rule costs this many times as much as to violate any other.
    protection_factor: float = 1e3
    # The least gap of a similarity rule is sought in at most this many Newton steps, and to this
    # relative accuracy. A remedy shows no more digits.
    max_gap_steps: int = 12
    gap_accuracy: float = 1e-4
