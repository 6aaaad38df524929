"""Earmark decides which customer gets which marketing action, and proves the list is the best."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from earmark._base import forks as _forks
from earmark._base.errors import EarmarkError, EarmarkWarning, InputError, SolverError
from earmark._base.version import __version__

if TYPE_CHECKING:
    from earmark._campaign.model import Bundle, Campaign
    from earmark._experiments.estimate import estimate
    from earmark._experiments.evaluate import evaluate
    from earmark._experiments.measuring.evaluation import Evaluation
    from earmark._experiments.scored import Estimate, score
    from earmark._jobs.apply import Applied, apply
    from earmark._jobs.check import Checked, check
    from earmark._jobs.compare import Comparison, compare
    from earmark._jobs.export import export
    from earmark._jobs.frontier import Frontier, frontier
    from earmark._jobs.live import Live
    from earmark._jobs.load import load
    from earmark._jobs.result import Result
    from earmark._jobs.solve import solve
    from earmark._report.summary import Clash
    from earmark._rules.conflict import Conflict
    from earmark._rules.constraint import Change
    from earmark._rules.contact import Contact
    from earmark._rules.launch.keys import Launch
    from earmark._rules.requires import Requires
    from earmark._rules.similarity.keys import Similarity
    from earmark._rules.volume.keys import Volume
    from earmark._tables.source import Query, TableFile

__all__ = [
    "Applied",
    "Bundle",
    "Campaign",
    "Change",
    "Checked",
    "Clash",
    "Comparison",
    "Conflict",
    "Contact",
    "EarmarkError",
    "EarmarkWarning",
    "Estimate",
    "Evaluation",
    "Frontier",
    "InputError",
    "Launch",
    "Live",
    "Query",
    "Requires",
    "Result",
    "Similarity",
    "SolverError",
    "TableFile",
    "Volume",
    "__version__",
    "apply",
    "check",
    "compare",
    "estimate",
    "evaluate",
    "export",
    "frontier",
    "load",
    "score",
    "solve",
]

# Loaded on first use, so that `earmark --help` and `solve` do not wait for scikit-learn.
_MODULES = {
    "_campaign.model": ("Bundle", "Campaign"),
    "_rules.volume.keys": ("Volume",),
    "_rules.similarity.keys": ("Similarity",),
    "_rules.contact": ("Contact",),
    "_rules.conflict": ("Conflict",),
    "_rules.launch.keys": ("Launch",),
    "_rules.requires": ("Requires",),
    "_rules.constraint": ("Change",),
    "_jobs.check": ("Checked", "check"),
    "_jobs.compare": ("Comparison", "compare"),
    "_experiments.estimate": ("estimate",),
    "_experiments.scored": ("Estimate", "score"),
    "_experiments.evaluate": ("evaluate",),
    "_experiments.measuring.evaluation": ("Evaluation",),
    "_jobs.export": ("export",),
    "_jobs.frontier": ("Frontier", "frontier"),
    "_report.summary": ("Clash",),
    "_jobs.result": ("Result",),
    "_jobs.apply": ("Applied", "apply"),
    "_jobs.live": ("Live",),
    "_jobs.load": ("load",),
    "_jobs.solve": ("solve",),
    "_tables.source": ("Query", "TableFile"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        _forks.note_process()
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"earmark.{module}"), name)
        raise AttributeError(f"module 'earmark' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
