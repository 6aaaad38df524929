"""The tuning constants of the algorithms in `_planning`, with one class for each algorithm.

`PlanningSettings` gathers them all. The settings trade time against the quality of an answer. They
cannot make a wrong answer pass, because only the verifier calls an answer optimal or feasible.
"""

from dataclasses import dataclass, field

from earmark._optimizer.settings import OptimizerSettings
from earmark._planning.settings.analysis import PriceSettings, RuleCostSettings
from earmark._planning.settings.benders import BendersSettings
from earmark._planning.settings.infeasibility import InfeasibilitySettings
from earmark._planning.settings.priorities import PrioritySettings
from earmark._planning.settings.quick_list import QuickListSettings
from earmark._planning.settings.rounding import (
    RoundingSettings,
)


@dataclass(frozen=True)
class PlanningSettings:
    """The settings of all algorithms that `solve_dataset` runs."""

    optimizer: OptimizerSettings = field(default_factory=OptimizerSettings)
    priorities: PrioritySettings = field(default_factory=PrioritySettings)
    benders: BendersSettings = field(default_factory=BendersSettings)
    rounding: RoundingSettings = field(default_factory=RoundingSettings)
    quick_list: QuickListSettings = field(default_factory=QuickListSettings)
    infeasibility: InfeasibilitySettings = field(default_factory=InfeasibilitySettings)
    prices: PriceSettings = field(default_factory=PriceSettings)
    rule_costs: RuleCostSettings = field(default_factory=RuleCostSettings)


DEFAULT_SETTINGS = PlanningSettings()
