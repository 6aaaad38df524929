"""The disparity that matters most under a similarity rule, and its description in plain words.

A disparity's *weight* is the smallest change in a total that would remove it. So eighty letters too
few outweigh one phone call too many, although one call against none is an infinite ratio.
"""

import numpy as np

from earmark._campaign.rules.kinds.similarity.pairing import Comparisons, Pairing
from earmark._campaign.rules.totals import TotalsConstraint
from earmark._runtime import formatting
from earmark._runtime.arrays import Floats, Ints

# Every comparison among this many of the largest segments is weighed, in at most this many slots.
_MOST_SEGMENTS = 200
_MOST_SLOTS = 24
_DIGITS = 3


def disparity_weights(comparisons: Comparisons, missed: Floats, divisor: Floats) -> Floats:
    """Weigh each comparison by the least that its `a` must lose or its `b` must gain."""
    to_add = np.full(len(missed), np.inf)
    np.divide(divisor[comparisons.b], comparisons.ratio, out=to_add, where=comparisons.ratio > 0)
    return missed * np.minimum(divisor[comparisons.a], to_add)


def largest_disparity(
    constraint: TotalsConstraint, pairing: Pairing, broken: Comparisons, values: Floats
) -> Comparisons:
    """Return the comparison with the greatest weight.

    `broken` has each segment's worst comparison. Those often involve a tiny segment with an
    extreme value, so the large segments are also compared with each other.
    """
    candidates = broken
    if pairing.listed is None:
        slots = np.unique(broken.slot)
        deviation = np.abs(values - np.average(values, axis=0, weights=constraint.divisor))
        spread = (constraint.divisor @ deviation)[slots]
        slots = slots[np.argsort(-spread, kind="stable")[:_MOST_SLOTS]]
        candidates = Comparisons.joined(
            [broken, _among_the_largest(pairing, constraint.divisor, slots)]
        )
    weight = disparity_weights(candidates, candidates.excess(values), constraint.divisor)
    return candidates.take(np.argmax(weight, keepdims=True))


def _among_the_largest(pairing: Pairing, size: Floats, slots: Ints) -> Comparisons:
    """List the comparisons that the rule makes among the largest segments, in these slots."""
    largest = np.argsort(-size, kind="stable")[:_MOST_SEGMENTS]
    a, b, slot = (each.ravel() for each in np.meshgrid(largest, largest, slots))
    is_in_order = a < b if pairing.ascending else a != b
    is_compared = (pairing.family[a] == pairing.family[b]) & is_in_order
    return pairing.comparisons(a[is_compared], b[is_compared], slot[is_compared])


def describe_disparity(
    constraint: TotalsConstraint, comparison: Comparisons, values: Floats
) -> str:
    """Say who gets how much more than whom, and what the rule allows."""
    a, b, slot, ratio, gap = (field.item() for field in comparison)
    one, other = (_customers(constraint, segment) for segment in (a, b))
    high, low = values[[a, b], slot]
    subject = constraint.subject(slot)
    is_count = constraint.sums[0].quantity == "count"
    is_rate = is_count and constraint.is_average
    times = f"{formatting.number(high / low, _DIGITS)} times" if low > 0 and high > 0 else None

    if is_rate and times:
        claim = f"The {one} get {subject} {times} as often as the {other}"
    elif is_count and low == 0 < high:
        claim = f"The {one} get {subject}, and the {other} get none"
    else:
        total = f"number of {subject}" if is_count else subject
        if times:
            claim = f"The {total} is {times} as high for the {one} as for the {other}"
        else:
            claim = f"The {total} differs between the {one} and the {other}"

    scale = 100 if is_rate else 1
    unit = " per 100 customers" if is_rate else ""
    figures = " against ".join(formatting.number(scale * value, _DIGITS) for value in (high, low))
    return f"{claim}: {figures}{unit}. The rule allows {_allowance(ratio, scale * gap, unit)}."


def _customers(constraint: TotalsConstraint, segment: int) -> str:
    labels = constraint.segments.labels.row(segment, named=True)
    whose = " and ".join(f"{column} is {label}" for column, label in labels.items())
    return f"{formatting.counted(constraint.segments.size[segment], 'customer')} whose {whose}"


def _allowance(ratio: float, gap: float, unit: str) -> str:
    """Say in words what the rule allows the higher segment of a comparison."""
    amount = f"{formatting.number(abs(gap))}{unit}"
    if ratio == 1:
        return f"a difference of at most {'-' if gap < 0 else ''}{amount}" if gap else "no excess"
    times = f"at most {formatting.number(ratio)} times as much"
    return f"{times}, {'plus' if gap > 0 else 'minus'} {amount}" if gap else times
