"""What the output of `estimate` says about the experiment's rows and its design."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Bools, Floats, Ints
from earmark._data import provenance
from earmark._experiments.measuring import matching
from earmark._experiments.reading.roles import NOTED, Roles, as_list
from earmark._tables.columns import require_columns
from earmark._tables.table import Table


class Scores(NamedTuple):
    """By row of the experiment."""

    uplift: Floats | None  # rows x actions; NaN for a row that was not scored
    is_held_out: Bools | None
    profit: Floats | None = None  # like `uplift`, if the scores have it; so is the next
    cost: Floats | None = None  # only where it was predicted from `paid`


def with_noted_design(roles: Roles, scores: Table, table: Table, warnings: list[str]) -> Roles:
    """Take what is not given of the design from the scores' note."""
    for key, value in provenance.design_of(scores).items():
        has_rival = key in ("strata", "propensity") and (roles.strata or roles.propensity)
        if key not in NOTED or getattr(roles, key) or has_rival:
            continue
        noted = f"the scores were made with `{key}` = {value!r}"
        if all(table.has(name) for name in as_list(value)):
            roles = replace(roles, **{key: value})
            warnings.append(f"{noted}, so it is used here too")
        else:
            warnings.append(f"{noted}, which {table.name} lacks")
    return roles


def read_scores(
    scores: Table, table: Table, roles: Roles, arms: list[str], warnings: list[str]
) -> Scores:
    names = [f"uplift_{action}" for action in arms[1:]]
    row = np.arange(len(table))
    if scores is not table:
        require_columns(names, scores.header, scores.name)
        id_column = matching.shared_id(scores, table, arms, roles.id)
        row = matching.rows_of(scores, table, id_column, roles, arms, warnings)
    if not all(scores.has(name) for name in names):
        return Scores(uplift=None, is_held_out=None)

    def by_action(kind: str) -> Floats | None:
        names = [f"{kind}_{action}" for action in arms[1:]]
        if not all(scores.has(name) for name in names):
            return None
        values = np.column_stack([scores.numbers(name).to_numpy() for name in names])[row]
        values[row < 0] = np.nan
        return values

    return Scores(
        uplift=by_action("uplift"),
        is_held_out=_held_out(scores, row, warnings),
        profit=by_action("profit"),
        cost=by_action("cost") if provenance.design_of(scores).get("paid") else None,
    )


def _held_out(scores: Table, row: Ints, warnings: list[str]) -> Bools | None:
    is_held_out = provenance.rows_noted(scores, provenance.HELD_OUT)
    if is_held_out is None and scores.has(provenance.HOLDOUT):
        is_held_out = scores.numbers(provenance.HOLDOUT, yes_no=True).to_numpy() == 1
    if is_held_out is not None and is_held_out.any():
        return is_held_out[row] | (row < 0)
    was_fitted = provenance.rows_noted(scores, provenance.FITTED)
    if was_fitted is not None and was_fitted[row[row >= 0]].any():
        warnings.append(
            "the model saw these rows' own outcomes, so the gain is overstated and proves nothing; "
            "run estimate without `customers`, and with `holdout`"
        )
    else:
        warnings.append(
            "the scores were fitted on these rows; `holdout` in estimate gives a cleaner test"
        )
    return None
