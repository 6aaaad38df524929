"""Households that are none: a placeholder such as "unknown" joins strangers."""

import numpy as np

from earmark._base.arrays import Bools
from earmark._base.doubts import Doubt
from earmark._data.cells import Grid
from earmark._tables.identity import outlines
from earmark._tables.numbers import BLANKS

PLACEHOLDERS = [
    *BLANKS,
    *("unknown", "unk", "undefined", "unassigned", "notknown", "notset", "notavailable"),
    *("nil", "blank", "(blank)", "empty", "other", "default", "tbd", "?", "-", "--"),
    *("(null)", "(none)", "nohousehold", "notapplicable", "#ref!", "#value!"),
]
# Any other label, such as 0 or 9999, is suspect only if it dwarfs every other of many households.
_SUSPECT_MEMBERS = 20
_SUSPECT_RATIO = 10
_MANY_HOUSEHOLDS = 20


def placeholder_doubts(households: Grid) -> list[Doubt]:
    """Doubt the largest placeholder of each column, unless a rule's `where` deals with it."""
    size = households.size
    doubts = []
    for name in households.labels.columns:
        column = households.column(name)
        spelling = column.spelling
        if spelling.strictness == "exact":
            continue
        is_suspect = outlines(column.text).is_in(PLACEHOLDERS).fill_null(False).to_numpy()
        is_suspect = is_suspect & (size > 1)
        if not spelling.strictness:
            is_suspect |= _dwarfs_the_others(households)
        is_suspect &= ~column.text.is_in(spelling.named).fill_null(True).to_numpy()
        if is_suspect.any():
            cell = int(np.argmax(size * is_suspect))
            doubts.append(
                Doubt(
                    f"{column.place}: {size[cell]:,.0f} customers share {column.text[cell]!r}. If "
                    "that is a placeholder, give each a label of their own, such as the id; if "
                    f"they are one household, {spelling.how_to_say('exact')}"
                )
            )
    return doubts


def _dwarfs_the_others(households: Grid) -> Bools:
    size = households.size
    if len(size) < _MANY_HOUSEHOLDS:
        return np.zeros(len(size), bool)
    second_largest = np.partition(size, -2)[-2]
    return size >= max(_SUSPECT_MEMBERS, _SUSPECT_RATIO * second_largest)
