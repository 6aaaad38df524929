"""The tuning constants for explaining an infeasible campaign."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InfeasibilitySettings:
    """How the least change to an infeasible campaign is found."""

    # To violate a protected rule costs this many times as much as to violate any other.
    protection_factor: float = 1e3
    # The least gap of a similarity rule is sought in at most this many Newton steps, and to this
    # relative accuracy. A remedy shows no more digits.
    max_gap_steps: int = 12
    gap_accuracy: float = 1e-4
