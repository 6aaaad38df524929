"""A policy's probabilities, lined up with the experiment's rows and arms."""

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._base.errors import InputError, some
from earmark._experiments.columns import named_like_id
from earmark._experiments.experiment import Roles
from earmark._tables.columns import find_column, require_columns
from earmark._tables.identity import LabelIndex, Spelling, identity_forms
from earmark._tables.table import Table, first

_ROW_NUMBERS = ("row", "(column 1)", "__index_level_0__")  # ours, and the index that pandas saves


def shared_id(other: Table, experiment: Table, arms: list[str], given: str | None) -> str | None:
    """The column that rows match on: one that both have, and that tells the other's rows apart."""
    if given:
        require_columns([given], experiment.header, experiment.name)
        return given if other.has(given) else None
    shared = [
        name for name in _shared(other, experiment) if not find_column(name, arms, other.name)
    ]
    for name in sorted(shared, key=lambda name: not named_like_id(name)):
        column = other.column(name)
        telling = column.n_unique() == len(column) and not column.has_nulls()
        measured = column.dtype.is_float() and (column % 1 != 0).any()
        repeats = name == other.header[0] and column.n_unique() > len(column) / 2 > 1
        if (telling or repeats) and not measured:
            return name
    return None


def _shared(other: Table, experiment: Table) -> list[str]:
    plain = (c.name for c in other.frame if not c.dtype.is_nested() and c.dtype != pl.Object)
    return [name for name in plain if name not in _ROW_NUMBERS and experiment.has(name)]


def rows_of(
    other: Table,
    experiment: Table,
    id_column: str | None,
    roles: Roles,
    arms: list[str],
    warnings: list[str],
) -> Array:
    """For each row of the experiment, its row in `other`, or -1."""
    if id_column:
        rows = match_rows(experiment, other, roles.spelling_of(id_column), warnings)
        if rows.max() < 0:
            raise InputError(f"{other.name} and {experiment.name} have no {id_column!r} in common")
        if column := _disagreement(other, experiment, rows, [*arms, id_column]):
            warnings.append(
                f"{other.name} and {experiment.name} were matched on {id_column!r}, and then "
                f"disagree on {column!r}; check that the ids mean the same in both"
            )
        return rows
    advice = "to match them, give both an id column and name it in `id`"
    if len(other) != len(experiment):
        raise InputError(
            f"{other.name} has {len(other):,} rows and {experiment.name} has {len(experiment):,}; "
            + advice
        )
    rows = np.arange(len(other))
    for name in filter(other.has, _ROW_NUMBERS[::-1]):
        own, theirs = (
            table.column(name).cast(pl.Float64, strict=False).to_numpy()
            if table.has(name)
            else rows
            for table in (other, experiment)
        )
        if np.array_equal(np.sort(own), np.sort(theirs)):
            rows = np.argsort(own, kind="stable")[np.argsort(np.argsort(theirs, kind="stable"))]
    if column := _disagreement(other, experiment, rows, arms):
        raise InputError(
            f"{other.name} and {experiment.name} disagree on {column!r} row by row, so they are "
            f"not in the same order; {advice}"
        )
    return rows


def _disagreement(other: Table, experiment: Table, rows: Array, skip: list[str]) -> str | None:
    """A column of both on which more than a few of the matched rows differ."""
    matched = np.flatnonzero(rows >= 0)
    matched = matched[:: len(matched) // 5000 + 1]
    ours, theirs = experiment.take(matched), other.take(rows[matched])
    for name in _shared(other, experiment):
        if find_column(name, skip, other.name) or name.startswith(("uplift_", "profit_")):
            continue
        try:
            one, two = (table.numbers(name, yes_no=True).to_numpy() for table in (ours, theirs))
            same = np.isclose(one, two, rtol=1e-4, equal_nan=True)
        except InputError:
            texts = (t.labels(name).str.strip_chars().fill_null("") for t in (ours, theirs))
            same = np.equal(*(text.to_numpy() for text in texts))
        if same.mean() < 0.99:
            return name
    return None


def widened(policy: Table, arms: list[str], id_column: str | None) -> Table | None:
    """A long list, with a row for each contact, as a column for each action."""
    if any(policy.has(arm) for arm in arms[1:]) or len(policy.header) < 2:
        return None
    key, action = (
        id_column or policy.header[0],
        "action" if policy.has("action") else policy.header[1],
    )
    known = [*arms, *(part.strip() for arm in arms for part in arm.split("+"))]
    labels = policy.labels(action)
    index = LabelIndex.of(list(dict.fromkeys(known)), Spelling(action, identifies=True))
    found = index.find(labels, policy.column_place(action), numeric=True)
    if (found.position < 0).all():
        return None
    labels = index.at(found.position).fill_null(labels)
    ids = policy.column(key)
    if ids.dtype == pl.String:
        ids = policy.unified_labels(key, Spelling(key, "exact", identifies=True), [])
    chance = _probabilities(policy, "probability") if policy.has("probability") else 1.0
    long = pl.DataFrame({" id": ids, " action": labels.fill_null(arms[0]), " p": chance})
    wide = (
        long.pivot(" action", index=" id", aggregate_function="sum")
        .fill_null(0)
        .rename({" id": key})
    )
    return Table(wide, policy.name, wide.columns, policy.style)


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
            name not in (id_column, *_ROW_NUMBERS)
            and not experiment.has(name)
            and _is_action(policy, name)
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


def match_rows(table: Table, other: Table, spelling: Spelling, warnings: list[str]) -> Array:
    """For each row of `table`, the row of `other` with its id; -1 if there is none."""
    column = spelling.column
    known = other.ids(column)
    if (is_repeat := ~identity_forms(known, spelling).is_first_distinct()).any():
        row = first(is_repeat)
        raise InputError(
            f"{other.place(row, column)}: the id {str(known[row])!r} appears a second time"
        )
    index = LabelIndex(known, spelling, numeric=other.is_numeric(column))
    place = other.column_place(column)
    found = index.find_one_to_one(table.ids(column), place, numeric=table.is_numeric(column))
    warnings.extend(found.matches.warnings(place, spelling))
    return found.position
