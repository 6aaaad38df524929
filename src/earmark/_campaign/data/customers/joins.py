"""Record how other tables match the customers, and check the ids that match no customer.

A *stranger* is an id in the history or the locks that is no customer's. Most strangers are harmless
former customers. But if a table writes its ids in another way than the customers do, such as
"C-1001" for "1001", then real customers escape their rules.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from earmark._io.labels.index import MAX_EXAMPLES, LabelIndex, MatchCounts
from earmark._io.labels.normal_forms import loose_forms
from earmark._io.labels.single import loose_form
from earmark._io.labels.spelling import Spelling
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.engines.sharded import sum_fields

PATTERN_SAMPLE_SIZE = 20_000  # the usual patterns of ids are learnt from this many customers

# These patterns mean the same to Polars, which checks tables, and to `re`, which checks one id.
_LETTERS = r"[^\W\d_]+"
_DIGITS = r"\d+"
_MARKS = r"[\W_]"  # this matches quotes, brackets, hyphens and thousands separators
_PADDING = r"([^\W\d_])0+(\d)"  # this matches the zeros in "C003"
# An export may add these prefixes and suffixes to an id. Each is tried on its own.
_ADDITIONS = (
    r"^[\W_]*[^\W_]+[\W_]+",  # a prefix such as "C-" or "crm:"
    r"[\W_]+[^\W_]+[\W_]*$",  # a suffix such as "-A"
    r"^\D+0*|\D+$",  # the letters around a number
)


class Join(NamedTuple):
    """A `Join` records how one column's labels matched another table. `check` reports it."""

    table: str
    column: str
    looked_up_in: str  # a name such as "customers.csv" or "the actions"
    matches: MatchCounts


def total_matches(by_part: Sequence[MatchCounts]) -> MatchCounts:
    """Add up the counts of several parts or partitions, and keep the first few examples."""
    total: MatchCounts = sum_fields(by_part)
    return total._replace(
        guesses=total.guesses[:MAX_EXAMPLES],
        unmatched_examples=total.unmatched_examples[:MAX_EXAMPLES],
    )


def no_match_doubt(
    stranger: str, customer: str, place: str, what: str, customers: str, spelling: Spelling
) -> DeferredError:
    """Return the doubt that `what` matches no customer, with an example id from each table."""
    return DeferredError(
        f"{place}: {what} matches nobody. It has ids such as {stranger!r}, and "
        f"{customers} such as {customer!r}. {_remedy(spelling)}"
    )


def looks_like_doubt(stranger: str, customer: str, place: str, spelling: Spelling) -> DeferredError:
    return DeferredError(
        f"{place}: {stranger!r} is no customer, but looks like {customer!r}. {_remedy(spelling)}"
    )


def is_disguised(stranger: str, id: str) -> bool:
    """Tell, without Polars, whether `disguised_id_doubt` would take a stranger for this one id."""
    if not has_other_pattern(stranger, id):
        return False
    theirs = bare_forms_of(stranger)
    ours = bare_forms_of(id)
    return bool(ours[0] and ours[0] in theirs) or bool(theirs[0] and theirs[0] in ours)


def has_other_pattern(stranger: str, id: str) -> bool:
    """Tell, without Polars, whether two ids differ in their pattern of letters and digits."""
    if re.search(_PADDING, id) and len(stranger) != len(id):
        return True
    return _pattern_of_one(stranger) != _pattern_of_one(id)


def _pattern_of_one(id: str) -> str:
    return re.sub(_DIGITS, "9", re.sub(_LETTERS, "a", id.strip()))


def bare_forms_of(id: str) -> list[str]:
    """List one id's forms as `_bare_forms` does. The whole id's form comes first."""
    forms = [id, *(re.sub(addition, "", id) for addition in _ADDITIONS)]
    return [loose_form(re.sub(_PADDING, r"\1\2", re.sub(_MARKS, "", form))) for form in forms]


def disguised_id_doubt(strangers: pl.Series, ids: LabelIndex, place: str) -> DeferredError | None:
    """Return a doubt if a stranger's id looks like a customer's id written another way."""
    unusual = with_other_patterns(strangers, ids)
    if unusual.is_empty():
        return None
    theirs = bare_forms_table(unusual, "stranger")
    ours = bare_forms_table(ids.labels.cast(pl.String), "customer")
    pairs = pl.concat(
        [
            theirs.join(ours.filter("is_whole"), on="form"),
            theirs.filter("is_whole").join(ours, on="form"),
        ]
    )
    if pairs.is_empty():
        return None
    stranger, customer = pairs.select("stranger", "customer").sort(pl.all()).row(0)
    return looks_like_doubt(stranger, customer, place, ids.spelling)


def _remedy(spelling: Spelling) -> str:
    how = spelling.advice_to_set("open")
    return f"Write the ids alike in both tables, or {how} if these are other people"


def with_other_patterns(strangers: pl.Series, ids: LabelIndex) -> pl.Series:
    """Return the distinct strangers whose pattern of letters and digits no customer has."""
    if strangers.dtype.is_integer() and ids.labels.dtype.is_integer():
        return pl.Series(dtype=pl.String)
    distinct = strangers.unique().cast(pl.String)
    sample = ids.labels.gather_every(len(ids.labels) // PATTERN_SAMPLE_SIZE + 1).cast(pl.String)
    is_usual = _patterns(distinct).is_in(_patterns(sample).unique().implode())
    if sample.str.contains(_PADDING).any():  # the length of padded ids is part of their pattern
        is_usual &= distinct.str.len_chars().is_in(sample.str.len_chars().unique().implode())
    return distinct.filter(~is_usual)


def _patterns(ids: pl.Series) -> pl.Series:
    """Write each run of letters as "a" and of digits as "9", so that "C-1001" becomes "a-9"."""
    return ids.str.strip_chars().str.replace_all(_LETTERS, "a").str.replace_all(_DIGITS, "9")


def bare_forms_table(ids: pl.Series, name: str) -> pl.DataFrame:
    """List each id without its marks and padding: whole, and without each of the additions."""
    forms = [ids, *(ids.str.replace_all(addition, "") for addition in _ADDITIONS)]
    listed = pl.concat(
        pl.DataFrame({name: ids, "form": _unmarked(form), "is_whole": form is ids})
        for form in forms
    )
    return listed.filter(pl.col("form") != "")


def _unmarked(ids: pl.Series) -> pl.Series:
    return loose_forms(ids.str.replace_all(_MARKS, "").str.replace_all(_PADDING, "${1}${2}"))
