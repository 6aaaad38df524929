"""The tuning constants of phase one, which decides feasibility on aggregated units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FeasibilitySettings:
    """When phase one runs, and how long it tries before it leaves a question open."""

    # A solve runs phase one if the Newton phase leaves a hard row's dual at this many typical
    # profits. The duals of a campaign that is only just feasible reach about 20.
    doubtful_dual: float = 30

    # With at most this many options, each option gets a starting column in every block.
    max_starting_options: int = 10
    # Pricing gives this weight at first to the best duals so far, and the rest to the master's.
    # Each round then moves the weight toward 0 or 1 by a step.
    center_weight: float = 0.8
    center_weight_step: float = 0.1
    # If one round does not find the least violation of at most this many rows, the Newton phase
    # estimates the duals. With few rows it needs only a small sample, and saves dozens of rounds.
    max_newton_rows: int = 200
    # Pricing counts profits at this share of their usual weight. Units that the duals leave tied
    # then spread over the options, instead of all taking the first one.
    tie_breaking_profit: float = 1e-9

    # The master keeps this many columns for each block and for each row: those used most recently.
    columns_per_block: int = 8
    columns_per_row: int = 2

    max_rounds: int = 80  # A question is left open after this many rounds.
    # The rounds times the blocks are limited too. With thousands of blocks, the default method is
    # quicker than several masters.
    max_rounds_times_blocks: int = 12_000
