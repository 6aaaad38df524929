"""`earmark.apply` decides for new customers at a solved campaign's prices."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from earmark._api.load import read_folder
from earmark._api.result import Result
from earmark._report.output.lists import FileFormat, check_format
from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import money, printable
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job
from earmark._serving.applying import AppliedBatch, apply_policy, write_applied
from earmark._serving.policy.stored_policy import CustomerTables


@dataclass(frozen=True, repr=False)
class Applied:
    """Decisions for new customers.

    Attributes:
        assignment: The list to send, shaped like the solved one.
        holdout: The new customers who are held out, and what each would have got. It is None if
            the campaign has no holdout.
        rules: For each rule on totals, what the list `used` and its `share`: what the solved list
            used for as many customers.
        objective: The list's profit or cost.
        customers: The number of customers who were decided for.
        warnings: What Earmark noticed: drift, segments that the solve never saw, and its guesses.
        limited_by: The rules whose maxima made the list give up contacts.
        not_promised: The hard minimums and similarity rules, which the list is only steered toward.
    """

    assignment: pl.DataFrame
    holdout: pl.DataFrame | None
    rules: pl.DataFrame
    objective: float
    customers: int
    warnings: list[str]
    limited_by: Sequence[str]
    not_promised: Sequence[str]
    _batch: AppliedBatch
    _solve_inputs: Sequence[Path] = ()

    def why(self, id: Any) -> dict[str, Any]:
        """Explain why one customer got, or did not get, each action, as `Result.why` does."""
        return self._result.why(id)

    @fork_safe
    def write(self, out: str | os.PathLike[str], format: FileFormat = "parquet") -> None:
        """Write the lists ("parquet" or "csv"), and all that explains them, to the folder `out`."""
        check_format(format)
        write_applied(self._batch, out, format, self._solve_inputs)

    @property
    def _result(self) -> Result:
        """The result that `load` would give for the written folder."""
        batch = self._batch
        return Result(batch.summary, batch.rules, _lists=batch.lists, _stored=batch.stored)

    def __repr__(self) -> str:
        lines = [
            f"Decided for {self.customers:,} customers; the list is worth {money(self.objective)}.",
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(map(printable, lines))


@with_warnings_issued
@fork_safe
@as_job("deciding")
def apply(
    solved: Result | str | os.PathLike[str],
    *,
    customers: Any = None,
    scores: Any = None,
    history: Any = None,
    out: str | os.PathLike[str] | None = None,
    format: FileFormat = "parquet",
    live: str | os.PathLike[str] | None = None,
    arrivals: int | None = None,
) -> Applied:
    """Decide for new customers at a solved campaign's prices, without solving.

    The list keeps the contact rules and every hard maximum, as written, within this batch. It gives
    up the least valuable contacts first. Minimums and similarity rules are steered toward, and not
    promised. The tables are read as the campaign read its own.

    Args:
        solved: A `Result`, or its folder.
        customers: A table like the campaign's.
        scores: Long scores, if the campaign had them.
        history: Earlier contacts. It is needed if the campaign had one, and may be empty.
        out: A folder to write to.
        format: The lists' format: "parquet" or "csv".
        live: A SQLite file or a PostgreSQL URL, as for `Result.live`. The customers are then
            decided for in their order, within limits that all users of that state share.
        arrivals: With `live`, how many customers are expected in all.

    Raises:
        InputError: A table cannot be used, or locks or `min_actions` make a maximum impossible.
    """
    check_format(format)
    if arrivals is not None and live is None:
        raise InputError("`arrivals` goes with `live`")
    result = solved if isinstance(solved, Result) else read_folder(solved)
    tables = CustomerTables(customers, scores, history)
    batch = apply_policy(result._decider, result.summary, tables, live, arrivals)
    applied = Applied(
        assignment=batch.lists["assignment"],
        holdout=batch.lists.get("holdout"),
        rules=batch.rules,
        objective=batch.objective,
        customers=batch.customers,
        warnings=batch.summary["warnings"],
        limited_by=batch.limited_by,
        not_promised=batch.not_promised,
        _batch=batch,
        _solve_inputs=result._inputs,
    )
    if out is not None:
        applied.write(out, format)
    return applied
