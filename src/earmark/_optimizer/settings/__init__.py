"""The tuning constants of the optimizer's algorithms, gathered in `OptimizerSettings`.

The settings decide how fast a method gets to the optimum, and not what the optimum is. A `Problem`
is scaled so that a typical customer's profit and amounts are about 1, so the settings carry none of
the user's units.
"""

from dataclasses import dataclass, field

from earmark._optimizer.settings.column_generation import (
    ColumnGenerationSettings,
)
from earmark._optimizer.settings.feasibility import FeasibilitySettings
from earmark._optimizer.settings.newton import (
    NewtonSettings,
)
from earmark._optimizer.settings.pdlp import PdlpSettings
from earmark._optimizer.settings.plans import CAREFUL, PlanSearchSettings
from earmark._optimizer.settings.tie_breaking import TieBreakingSettings


@dataclass(frozen=True)
class OptimizerSettings:
    """All settings. `plan_search` applies to column generation and to tie-breaking."""

    newton: NewtonSettings = field(default_factory=NewtonSettings)
    column_generation: ColumnGenerationSettings = field(default_factory=ColumnGenerationSettings)
    feasibility: FeasibilitySettings = field(default_factory=FeasibilitySettings)
    tie_breaking: TieBreakingSettings = field(default_factory=TieBreakingSettings)
    plan_search: PlanSearchSettings = CAREFUL
    pdlp: PdlpSettings = field(default_factory=PdlpSettings)


DEFAULT_SETTINGS = OptimizerSettings()
