"""The errors that Earmark raises, and the hint that goes with a misspelt name."""

import difflib
from collections.abc import Iterable


class EarmarkError(Exception):
    """Base of every error that Earmark raises on purpose."""


class InputError(EarmarkError, ValueError):
    """A table, campaign or option cannot be used. Each line of the message names one fault."""


class SolverError(EarmarkError):
    """A solve failed for a reason other than its input."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The tail of an error message: the closest known name, else the first few."""
    by_fold = {str(k).casefold(): k for k in known}
    close = difflib.get_close_matches(name.casefold(), by_fold, n=1)
    if close:
        return f"did you mean {by_fold[close[0]]!r}?"
    return f"found {some(repr(k) for k in by_fold.values())}" if by_fold else "found none"


def some(names: Iterable[str], most: int = 8) -> str:
    """A list short enough for one line."""
    listed = list(names)
    rest = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
