"""The tuning constants for several objectives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PrioritySettings:
    """How several objectives are solved in turn, and weighed against each other in rounding."""

    # The floor of an objective is at least this share under its best, to allow for rounding errors.
    floor_slack: float = 1e-13
    # On an optimal face, a typical score of the earlier objective weighs this many of the next.
    face_weight: float = 1e6
    # The product of those weights is limited, since it multiplies the verifier's rounding errors.
    max_total_face_weight: float = 1e8
    # If the proof fails on those errors all the same, the solve is repeated with this share of the
    # weight.
    weight_share_on_retry: float = 0.03
    # A policy counts as on the face if it falls at most this share short on each strict objective.
    max_shortfall: float = 5e-7

    # In rounding, each objective's whole value weighs this many times that of the next objective.
    big_m: float = 1e5
    # The product of those weights is limited, so that the last objective keeps some digits.
    max_total_big_m: float = 1e7
    # Rounding divides the profits by the largest dual of a floor, but by no more than this. With
    # more, the last objective falls under the tolerances of the local search.
    max_profit_unit: float = 1e4
    # A soft floor's penalty is at least this many times the hard floor's price. With a penalty
    # equal to the price, a policy that falls short of the floor could be optimal too.
    min_penalty_over_price: float = 2.0
    # A list that falls short on the first objective may exceed the best value of a middle one. To
    # reward that, rounding raises a middle objective's floor by this share of its magnitude.
    headroom: float = 0.5
