"""Households that are none: a placeholder such as "unknown" joins strangers."""

import numpy as np

from earmark._base.arrays import Bools
from earmark._data.cells import Grid
from earmark._tables.identity import outlines
from earmark._tables.numbers import BLANKS

_PLACEHOLDERS = [
    *BLANKS,
    *("unknown", "unk", "undefined", "unassigned", "notknown", "notset", "notavailable"),
    *("nil", "blank", "(blank)", "empty", "other", "default", "tbd", "?", "-", "--"),
]
# Any other label, such as 0 or 9999, is suspect only if it dwarfs every other of many households.
_SUSPECT_MEMBERS = 20
_SUSPECT_RATIO = 10
_MANY_HOUSEHOLDS = 20


def placeholder_warnings(households: Grid) -> list[str]:
    size = households.size
    warnings = []
    for name in households.labels.columns:
        column = households.column(name)
        if column.spelling.strictness:
            continue
        is_placeholder = outlines(column.text).is_in(_PLACEHOLDERS).fill_null(False).to_numpy()
        is_suspect = (is_placeholder & (size > 1)) | _dwarfs_the_others(households)
        is_suspect &= column.text.is_not_null().to_numpy()
        if is_suspect.any():
            cell = int(np.argmax(size * is_suspect))
            warnings.append(
                f"{column.place}: {size[cell]:,.0f} customers share {column.text[cell]!r} and "
                "count as one household; if that is a placeholder, give each a label of their own, "
                f"such as the id, and otherwise {column.spelling.how_to_say('exact')}"
            )
    return warnings


def _dwarfs_the_others(households: Grid) -> Bools:
    size = households.size
    if len(size) < _MANY_HOUSEHOLDS:
        return np.zeros(len(size), bool)
    second_largest = np.partition(size, -2)[-2]
    return size >= max(_SUSPECT_MEMBERS, _SUSPECT_RATIO * second_largest)
