"""State how strictly the labels of one column are told apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

from earmark._io.column_names import fold_name
from earmark._runtime.errors import InputError

Strictness = Literal["exact", "loose"]
# "open" treats look-alikes as the default does. It also accepts a label that matches no known
# label, which would otherwise be reported as a possible misspelling.
StatedSpelling = Literal["exact", "loose", "open"]


class KnownLabels(NamedTuple):
    """`KnownLabels` are a column's labels as spelt in an earlier table, such as a solve's input.

    The fields' names are stored in `prices.json`.
    """

    labels: Sequence[str] = ()
    numeric: bool = False  # whether that table stored them as numbers
    closed: bool = False  # whether `labels` is complete, so that any other label is new


@dataclass(frozen=True)
class Spelling:
    """A `Spelling` says how strictly the labels of one column are told apart."""

    column: str
    strictness: Strictness | None = None  # If the user stated none, each guess is reported.
    # Ids, households and actions are identifiers: `aB3` and `Ab3` may be two of them.
    is_identifier: bool = False
    named: Sequence[str] = ()  # the labels that rules name
    known: KnownLabels | None = None
    is_stored: bool = False  # whether the campaign is solved, and so can no longer be edited
    is_open: bool = False  # whether the user has stated "open"

    @property
    def allows_others(self) -> bool:
        """Tell whether the user vouches that an unmatched label is a label of its own."""
        return self.is_open or self.strictness == "exact"

    def advice_to_set(self, strictness: StatedSpelling) -> str:
        """Return the end of a sentence that tells the user to set the column's `spelling`."""
        name = self.column if self.column.isidentifier() else f'"{self.column}"'
        verb = "solve again with" if self.is_stored else "set"
        return f'{verb} `spelling = {{ {name} = "{strictness}" }}`'

    @property
    def advice_to_choose(self) -> str:
        """Return the end of a sentence that tells the user to choose "exact" or "loose"."""
        return (
            f'{self.advice_to_set("exact")} if they are different, or "loose" if they are the same'
        )

    def ambiguity_error(self, place: str, label: str, one: str, other: str) -> InputError:
        """Return the error for a label that matches two known labels equally well."""
        return InputError(
            f"{place}: {label!r} could be {one!r} or {other!r}; write it as one of them, or "
            f"{self.advice_to_choose}"
        )


def stated_spelling(
    column: str, stated: Mapping[str, StatedSpelling], identifies: bool
) -> Spelling:
    """Return one column's `Spelling`, given the user's `spelling` for all columns.

    `identifies` says whether the column holds identifiers, such as ids or actions.
    """
    if not isinstance(stated, Mapping) or not set(stated.values()) <= set(get_args(StatedSpelling)):
        raise InputError(
            f'`spelling` gives "exact", "loose" or "open" for each column, not {stated!r}'
        )
    by_folded_name = {fold_name(name): choice for name, choice in stated.items()}
    choice = by_folded_name.get(fold_name(column))
    if choice == "open":
        return Spelling(column, None, identifies, is_open=True)
    return Spelling(column, choice, identifies)
