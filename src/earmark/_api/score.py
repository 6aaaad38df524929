"""`score` applies a saved model. It returns an `Estimate`, as `estimate` does."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from earmark._io.tables.source import as_path
from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.formatting import printable_lines
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job
from earmark._uplift.outputs import input_paths, write_model, write_scores
from earmark._uplift.reading.checks import Checks, OnFault
from earmark._uplift.scoring.model_file import load_model, model_text
from earmark._uplift.scoring.score_tables import read_customers_to_score, score_with_saved_model
from earmark._uplift.scoring.scorer import Scorer


@dataclass(frozen=True, repr=False)
class Estimate:
    """Scores, and the model that made them.

    Attributes:
        scores: The input plus `uplift_{action}`, and `profit_{action}` given a margin or costs.
            Given `paid`, also `cost_{action}`. Each has a standard deviation, such as
            `uplift_sd_{action}`. `uplift_bias_{action}` and `profit_bias_{action}` say how far
            such scores were too high in the experiment.
        actions: The arms other than the control.
        features: The columns that the model used.
        warnings: What was guessed, or looks wrong.
        targeting: Whether the experiment shows that targeting beats no targeting, in words.
        drivers: Each feature's share in the differences between customers, largest first.
        notes: What else is worth knowing about how the scores were made.
    """

    scores: pl.DataFrame
    actions: list[str]
    features: list[str]
    warnings: list[str]
    _scorer: Scorer
    _inputs: Sequence[Path] = ()
    targeting: str = ""
    drivers: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return printable_lines("\n".join([self.targeting, *self.notes, str(self.scores)]))

    @fork_safe
    def write(self, out: str | os.PathLike[str]) -> None:
        """Write the scores to the file `out`: Parquet, CSV, TSV or Arrow, by its suffix.

        An earlier file of scores is replaced. Any other file of that name is an error.
        """
        write_scores(self.scores, out, self._inputs)

    def save(self, out: str | os.PathLike[str]) -> None:
        """Write the fitted model to the file `out`, as JSON, for `score`.

        An earlier saved model is replaced. Any other file of that name is an error.
        """
        write_model(model_text(self._scorer), out, self._inputs)


@with_warnings_issued
@fork_safe
@as_job("scoring")
def score(model: str | os.PathLike[str], customers: Any, *, checks: OnFault = "stop") -> Estimate:
    """Score customers with a saved model, without the experiment.

    Args:
        model: The file that `Estimate.save` or `earmark estimate --save` wrote.
        customers: A table with the model's features, and any columns of margin or costs.
        checks: What to do if a feature no longer means what it did in the experiment: "stop" or
            "warn".
    """
    findings = Checks(checks)
    scorer = load_model(as_path(model))
    table = read_customers_to_score(customers, scorer, findings.warnings)
    return Estimate(
        scores=score_with_saved_model(table, scorer, findings),
        actions=scorer.actions,
        features=scorer.feature_names,
        warnings=findings.warnings,
        targeting=scorer.targeting,
        drivers=scorer.drivers,
        _inputs=input_paths(model, customers),
        _scorer=scorer,
    )
