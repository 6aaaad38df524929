"""A policy's probabilities, lined up with the experiment's rows and arms."""

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._tables.labels import match
from earmark._tables.table import Table, find_column, first, require_columns


def policy_id(
    policy: Table, experiment: Table, actions: list[str], given: str | None
) -> str | None:
    """The column that rows match on: the policy's first, if it is no action and both have it."""
    if given:
        for table in (policy, experiment):
            require_columns([given], table.header, table.name)
        return given
    lead = policy.header[0]
    return (
        lead if find_column(lead, actions, policy.name) is None and experiment.has(lead) else None
    )


def rows_of(other: Table, experiment: Table, id_column: str | None) -> Array:
    """For each row of the experiment, its row in `other`, or -1."""
    if id_column and other.has(id_column):
        rows = match_rows(experiment, other, id_column).cast(int).fill_null(-1).to_numpy()
        if rows.max() < 0:
            raise InputError(f"{other.name} and {experiment.name} have no {id_column!r} in common")
        return rows
    if len(other) != len(experiment):
        raise InputError(
            f"{other.name} has {len(other):,} rows and {experiment.name} has {len(experiment):,}; "
            "to match them, give both an id column and name it in `id`"
        )
    if other.has("row"):
        numbers = other.numbers("row").to_numpy()
        if np.array_equal(np.sort(numbers), np.arange(len(other))):
            return np.argsort(numbers)
    return np.arange(len(other))


def arm_shares(policy: Table, experiment: Table, arms: list[str], id_column: str | None) -> Array:
    """Policy rows x actions. An arm named "a+b" is the combination of the policy's a and b."""
    actions = arms[1:]
    parts = {action: [part.strip() for part in action.split("+")] for action in actions}
    known = [*arms, *(part for own in parts.values() for part in own)]
    columns: dict[str, Array] = {}
    for name in policy.header:
        if (arm := find_column(name, known, policy.name)) is not None:
            columns[arm] = _probabilities(policy, name)
        elif (
            name not in (id_column, "row") and not experiment.has(name) and _is_action(policy, name)
        ):
            raise InputError(
                f"{policy.name} gives {name!r}, which the experiment never tried; "
                f"its arms are {some(map(repr, arms))}"
            )
    columns.pop(arms[0], None)
    if not columns:
        raise InputError(
            f"{policy.name} has no column for any of the arms {some(map(repr, actions))}"
        )

    whole = all(np.isin(column, (0, 1)).all() for column in columns.values())
    for action in sorted(actions, key=lambda a: -len(parts[a])):
        if len(parts[action]) > 1 and all(part in columns for part in parts[action]):
            if action not in columns:
                columns[action] = np.prod([columns[part] for part in parts[action]], axis=0) * whole
            for part in parts[action]:
                columns[part] = columns[part] - columns[action]
    shares = np.column_stack([columns.get(action, np.zeros(len(policy))) for action in actions])
    strays = sum(
        (column for name, column in columns.items() if name not in actions), np.zeros(len(policy))
    )
    if (untried := (shares.sum(axis=1) > 1 + 1e-6) | (strays > 1e-6)).any():
        row = int(untried.argmax())
        given = " + ".join(name for name, column in columns.items() if column[row] > 1e-9)
        raise InputError(
            f"{policy.place(row)} gives {given}, a combination that the experiment never tried"
        )
    return shares


def _probabilities(policy: Table, name: str) -> Array:
    values = policy.refuse_blanks(policy.numbers(name, yes_no=True), name).to_numpy()
    if (outside := (values < -1e-6) | (values > 1 + 1e-6)).any():
        row = int(outside.argmax())
        raise InputError(f"{policy.place(row, name)}: {values[row]:g} is not a probability")
    return values


def _is_action(policy: Table, name: str) -> bool:
    """Whether a column that names no arm holds probabilities that are not all 0."""
    try:
        return bool(_probabilities(policy, name).any())
    except InputError:
        return False


def match_rows(table: Table, other: Table, id_column: str) -> pl.Series:
    """For each row of `table`, the row of `other` with its id; null if there is none."""
    ids, known = (t.refuse_blanks(t.labels(id_column), id_column) for t in (table, other))
    if not (unique := known.is_first_distinct()).all():
        k = first(~unique)
        raise InputError(f"{other.place(k, id_column)}: the id {known[k]!r} appears a second time")
    rows = pl.DataFrame({"id": known}).with_row_index("row")

    def find(keys: pl.Series) -> pl.Series:
        return keys.to_frame("id").join(rows, on="id", how="left", maintain_order="left")["row"]

    row = find(ids)
    if row.null_count():
        numeric = any(t.column(id_column).dtype.is_numeric() for t in (table, other))
        row = find(pl.Series(match(ids.to_list(), known, numeric), dtype=pl.String))
    return row
