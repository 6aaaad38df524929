"""The tuning constants of the search for each unit's best plans."""

from dataclasses import dataclass
from typing import NamedTuple


class PlanSearchSettings(NamedTuple):
    """How hard to search for each unit's best plans. Kernels read it, so it is a named tuple.

    One unit of work is one number read, and a core does about a billion a second. A shard has one
    work budget. Each unit adds an allowance to that budget before its search, so the work that easy
    units leave over goes to hard ones. An *item* is a pair that the search considers.
    """

    work_per_item: int  # A unit's allowance is this much for each of its items.
    shared_work: int  # The shard's budget starts with this much.
    max_work_per_unit: int  # One unit may spend this much beyond its own allowance.
    uses_highs: bool  # If true, HiGHS continues on the few units with the largest gaps.

    # Finding a unit's first plan has an allowance of its own. The first descent of the search tree
    # takes far less, unless the unit's minima force it to backtrack.
    first_plan_work_per_item: int = 1_000_000
    max_first_plan_work: int = 2**62
    needs_plans: bool = True  # If false, a unit may end with an upper bound and no plan.

    # Depth-first enumeration is tried on a unit that has few items, or may take few of them. Past
    # these sizes, branch and bound is quicker.
    max_depth_first_items: int = 45
    max_depth_first_taken: int = 4
    max_depth_first_nodes: int = 500

    # Each try for a runner-up is a short branch and bound of its own.
    finds_runners_up: bool = True  # If false, branch and bound only proves a margin.
    extra_runner_up_tries: int = 2  # There are this many more tries than plans wanted.
    max_runner_up_nodes: float = 12.0
    runner_up_work: int = 1_000_000
    runner_up_work_per_item: int = 1000

    # A call to HiGHS takes up to about a second. So HiGHS gets only the units with the largest
    # gaps, and only if they account for enough of the shard's gap. After a few failures to close a
    # gap HiGHS gets no more, since the other units are likely to be as hard.
    max_highs_units: int = 8
    min_highs_gap_share: float = 0.5
    max_highs_failures: int = 2


ROUGH = PlanSearchSettings(
    work_per_item=1000, shared_work=10_000_000, max_work_per_unit=1_000_000, uses_highs=False
)
CAREFUL = PlanSearchSettings(
    work_per_item=5000, shared_work=200_000_000, max_work_per_unit=20_000_000, uses_highs=False
)
THOROUGH = CAREFUL._replace(uses_highs=True)
# In a run that has been stopped, a hard unit gets a weak upper bound instead of more time.
HURRIED = CAREFUL._replace(
    first_plan_work_per_item=20_000, max_first_plan_work=100_000_000, needs_plans=False
)


@dataclass(frozen=True)
class PlanMipSettings:
    """How HiGHS searches for the best plans of a few units.

    A *step* is one of HiGHS's checks for an interrupt, and its work is the program's number of rows
    and columns.
    """

    work: int = 2_000_000  # This much takes about a second.
    step_overhead: int = 200  # A step's fixed cost equals that of this many rows and columns.
    min_steps: int = 50
    first_plan_factor: int = 20  # A search that starts with no plan gets this many times the work.
    min_counted: int = 8  # This many equal amounts in a row get a column that counts them.


DEFAULT_PLAN_MIP = PlanMipSettings()
