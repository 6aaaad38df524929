"""Doubts: findings about the input that could make a list wrong, so that no list is made.

Reading notes a doubt among its warnings, and goes on. That has two uses. The user sees all doubts
at once. And explaining a list that was already made, perhaps by an earlier release, can read the
same tables again without being refused.
"""

from collections.abc import Iterable

from earmark._base.errors import InputError


class Doubt(str):
    """A message that names what is in doubt, and the key or the edit that settles it."""


class Absence(Doubt):
    """A doubt that something which a rule names is not in the data. `may_be_empty` settles it."""


def doubts_among(warnings: Iterable[str]) -> list[str]:
    return [warning for warning in dict.fromkeys(warnings) if isinstance(warning, Doubt)]


def refuse_doubts(warnings: Iterable[str]) -> None:
    """Raise an error with a line for each doubt. Call this before deciding for any customer."""
    if doubts := doubts_among(warnings):
        raise InputError("\n".join(doubts))
