"""The tuning constants of the quick list, which a stopped run returns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class QuickListSettings:
    """How a stopped run looks for a list that keeps the rules. Weights are in typical profits."""

    # The search may overrun the stop by this share of the run so far, or by `min_seconds`.
    share_of_run: float = 0.25
    min_seconds: float = 3.0
    rounds_per_phase: int = 30
    # While the rows' slack is worth more than the share `max_waste` of the profit, the duals of the
    # slack rows are multiplied by `dual_decay`.
    max_waste: float = 0.05
    dual_decay: float = 0.6
    # A violated row's weight starts at the first value, and grows by the second in each round.
    first_weight: float = 0.05
    weight_growth: float = 2.0
    max_moves: int = 500_000  # One round gathers at most this many moves from all shards.
