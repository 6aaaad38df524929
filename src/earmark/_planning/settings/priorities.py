"""The tuning constants for several objectives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PrioritySettings:
    """How several objectives are solved in turn, and weighed against each other in rounding."""

    # The floor of an objective is at least this share under its best, to allow for rounding errors.
    floor_slack: float = 1e-13
    # If an objective has many distinct scores, some customer's choices are nearly tied on it. Its
    # floor then needs a dual of about this size, so the next objective's solve starts there.
    warm_start_factor: float = 1e6
    # In rounding, each objective's whole value weighs this many times that of the next objective.
    big_m: float = 1e5
    # The product of those weights is limited, so that the last objective keeps some digits.
    max_total_big_m: float = 1e7
    # A soft floor's penalty is at least this many times the hard floor's price. With a penalty
    # equal to the price, a policy that falls short of the floor could be optimal too.
    min_penalty_over_price: float = 2.0
    # A list that falls short on the first objective may exceed the best value of a middle one. To
    # reward that, rounding raises a middle objective's floor by this share of its magnitude.
    headroom: float = 0.5
