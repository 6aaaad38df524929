"""The tuning constants of sensitivity analysis."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SensitivitySettings:
    """When a problem is solved again with looser rows, and for how long."""

    # Rows are loosened by this share of one customer's amount. That is more than the master's
    # tolerance, and too little to admit another customer.
    perturbation: float = 1e-5
    # A limit of more customers than this has a nearly unique dual, because the first customer left
    # out is worth nearly as much as the last one let in.
    small_rhs: int = 200
    # With more small limits than this, the second solve is slow and no one reads all their duals.
    max_small_rhs_rows: int = 1000
    quick_size: int = 50_000  # A problem with no more pairs or rows than this is quick to solve.
    # Under plan rules, units with more pairs than this on average take dozens of rounds to solve.
    quick_unit_pairs: int = 100
    max_rounds: int = 30  # A solve that needs this many rounds of column generation is given up.
