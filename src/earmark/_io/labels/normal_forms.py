"""Define the two normal forms by which labels are compared.

Two labels with the same *canonical form* always name the same thing. That form drops only what
storage changes: outer and repeated spaces, the Unicode form and a trailing ".0".

Two labels with the same *loose form* resemble each other, and are called look-alikes. That form
also drops letter case, all spaces, leading zeros and the hyphen in "e-mail". Treating look-alikes
as one label is a guess. A column's `Spelling` says whether that guess is allowed, forbidden, or
made with a warning.

An *answer* is a label that means yes or no, such as "Y", "true" or "0".

Each form is a list of rewrites. Polars applies them to a column here, and `single` applies the same
ones to one label. Stored holdouts and live states hash these forms, so they must never change.
"""

from collections.abc import Sequence

import polars as pl

from earmark._io.labels.spelling import Spelling

ANSWERS = {
    **dict.fromkeys(["yes", "y", "true", "t", "1"], "yes"),
    **dict.fromkeys(["no", "n", "false", "f", "0"], "no"),
}
# "F" and "N" may be codes for anything. They are answers only in a column that has one of these.
SPELT_OUT_ANSWERS = ["yes", "no", "true", "false"]

# Only the labels that match these patterns need the slow rewriting. Most labels match neither.
MAY_NOT_BE_CANONICAL = r"^ | $|  |[^ -~]|\.00?$|^(?i:true|false)$"
MAY_DIFFER_FROM_LOWER_CASE = r"^-?0|\.|[^!-~]|[A-Za-z][-_]+[A-Za-z]"

# A rewrite is a pattern, and the replacement for all of its matches.
Rewrites = Sequence[tuple[str, str]]

# These are applied after Unicode's normalization NFKC.
CANONICAL_REWRITES: Rewrites = (
    ("[\u200b\u2060\ufeff]", ""),  # These are spaces of no width.
    (r"[^\S\x1c-\x1f]+", " "),  # Python counts 0x1c to 0x1f as white space, but Polars does not.
    (r"^ | $", ""),
    (r"^(-?\d+)\.00?$", "${1}"),  # "1.000" stays, as it may be a thousand.
    (r"^(?i:true)$", "true"),
    (r"^(?i:false)$", "false"),
)
# These are applied to the canonical form, after a change to upper and then to lower case. Going
# through upper case turns "ß" into "ss".
LOOSE_REWRITES: Rewrites = (
    (" ", ""),
    (r"(\pL)[-_]+(\pL)", "${1}${2}"),
    (r"(\pL)[-_]+(\pL)", "${1}${2}"),  # This runs twice, since the two matches in "a-b-c" overlap.
    (r"^(-?)0+(\d+(\.\d+)?)$", "${1}${2}"),  # This drops leading zeros.
    (r"^(-?\d+)(?:(\.\d*[1-9])0*|\.0+)$", "${1}${2}"),  # This drops the zeros that end a fraction.
)


def canonical_forms(labels: pl.Series) -> pl.Series:
    """Return each label without the traces of how it was stored."""
    if labels.dtype != pl.String:
        return labels
    untidy = labels.str.contains(MAY_NOT_BE_CANONICAL).arg_true()
    if untidy.is_empty():
        return labels
    tidied = _rewritten(labels.gather(untidy).str.normalize("NFKC"), CANONICAL_REWRITES)
    return labels.clone().scatter(untidy, tidied)


def loose_forms(labels: pl.Series) -> pl.Series:
    """Return the form that each label shares with its look-alikes."""
    if labels.dtype != pl.String:
        return labels
    lower_case = labels.str.to_lowercase()
    unusual = labels.str.contains(MAY_DIFFER_FROM_LOWER_CASE).arg_true()
    if unusual.is_empty():
        return lower_case
    caseless = canonical_forms(labels.gather(unusual)).str.to_uppercase().str.to_lowercase()
    return lower_case.scatter(unusual, _rewritten(caseless, LOOSE_REWRITES))


def _rewritten(labels: pl.Series, rewrites: Rewrites) -> pl.Series:
    for pattern, replacement in rewrites:
        labels = labels.str.replace_all(pattern, replacement)
    return labels


def with_answers_merged(forms: pl.Series, spelling: Spelling) -> pl.Series:
    """Replace the loose forms "y", "true" and "1" by "yes", if the column holds answers."""
    if spelling.is_identifier or not forms.is_in(SPELT_OUT_ANSWERS).any():
        return forms
    return forms.replace(ANSWERS)


def resemble(labels: pl.Series, others: pl.Series, spelling: Spelling) -> pl.Series:
    """Tell for each label whether it is a look-alike of one of the `others`."""
    forms = with_answers_merged(loose_forms(pl.concat([labels, others])), spelling)
    return forms[: len(labels)].is_in(forms[len(labels) :].implode())


def identity_forms(ids: pl.Series, spelling: Spelling) -> pl.Series:
    """Return the forms that are equal exactly if two ids of one table are the same customer."""
    return loose_forms(ids) if spelling.strictness == "loose" else canonical_forms(ids)
