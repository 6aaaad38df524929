"""Tell a post-treatment variable, such as a visit, from a confounder that influenced the arms.

Both differ between the arms, and no test of the numbers alone can always tell them apart. So these
functions go by the names and the patterns of values that post-treatment variables tend to have.
"""

import re

import numpy as np
import polars as pl

from earmark._runtime.arrays import Bools
from earmark._uplift.checking.settings import CheckSettings
from earmark._uplift.reading.column_types import value_codes
from earmark._uplift.reading.experiment import CONTROL, Experiment

_EVENT_WORDS = re.compile(
    r"opened|click\w*|visit(ed)?|conver(t|sion)\w*|purchased|bought|ordered|redeem\w*|redemptions?"
    r"|respon(se|ded)|repl(y|ied)|unsub\w*|churned|bounced?|delivered|renewed"
    r"|outcome|after\w*|later|next|follow\w*"
)
# A column with one of these words may just as well count what happened before the experiment.
_AMOUNT_WORDS = re.compile(
    r"opens?|visits|purchases?|orders?|spen[dt]|revenue|sales|profit|paid|churn|retained|cancell?ed"
    r"|amount|value|basket|margin|gmv|units|items|quantity|sessions|pages|minutes|returns|post"
)
_PRE_TREATMENT_WORDS = re.compile(
    r"last|past|pre|prev\w*|prior|before|hist\w*|lifetime|ever|recen\w*|since|ly|avg|average"
    r"|score|predicted|expected|risk|propensity|likely|segment|tier|band|region|channel|high|low"
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def looks_post_treatment(
    column: pl.Series,
    experiment: Experiment,
    outcome: str,
    precedes_the_arm: bool,
    settings: CheckSettings,
) -> bool:
    """Say whether a column looks as if it was measured after the treatment."""
    words = _words(column.name)
    if _has_any(words, _PRE_TREATMENT_WORDS):
        return False
    if _has_any(words, _EVENT_WORDS):
        return True
    is_like_the_outcome = set(words) >= set(_words(outcome)) or _has_any(words, _AMOUNT_WORDS)
    if is_like_the_outcome and not precedes_the_arm:
        return True
    return _goes_with_the_outcome(column, experiment, settings.significance_level)


def is_constant_in_control(column: pl.Series, experiment: Experiment) -> bool:
    """Say whether every control row has the column's commonest value, as is true of a click."""
    return bool(_is_mode(column)[experiment.arm == CONTROL].all())


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)] or [name]


def _has_any(words: list[str], pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words)


def _goes_with_the_outcome(column: pl.Series, experiment: Experiment, level: float) -> bool:
    """Say whether the outcome occurs only with the column, or the column only with the outcome.

    For example, no one buys without a visit, and only buyers have an amount.
    """
    is_mode = _is_mode(column)
    has_usual_outcome = experiment.outcome == np.median(experiment.outcome)
    share = float(has_usual_outcome.mean())
    is_needed = has_usual_outcome[is_mode].all() and share ** int(is_mode.sum()) < level
    needs_the_outcome = share > 0.5 and is_mode[has_usual_outcome].all()
    return bool(is_needed or needs_the_outcome)


def _is_mode(column: pl.Series) -> Bools:
    """Return for each row whether it has the column's commonest value."""
    value = value_codes(column)
    return value == np.bincount(value).argmax()
