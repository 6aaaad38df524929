"""Numbers, segments and bounds in the user's words."""

import math
from collections.abc import Mapping

from earmark._base.errors import some
from earmark._campaign.measures import Measure, VolumeMeasure
from earmark._data.segments import Segments


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, grouped, and never an exponent for everyday sizes."""
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else str(value)
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits - 1}e}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def money(value: float) -> str:
    return f"{value:,.2f}" if abs(value) >= 10 else number(value)


def percent(share: float, digits: int = 3) -> str:
    return f"{number(100 * share, digits)}%"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def scope(measure: Measure) -> str:
    """Such as " where state is MA or CT"; empty for everyone."""
    clauses = []
    for column, values in measure.rule.where.items():
        labels = [str(value) for value in values]
        listed = " or ".join(labels) if len(labels) < 3 else f"one of {some(labels, 4)}"
        clauses.append(f"{column} is {listed}")
    return " where " + " and ".join(clauses) if clauses else ""


def segment_label(segments: Segments, index: int) -> str:
    return " / ".join(segments.labels.row(index)) if segments.labels.width else "all"


def places(segments: Segments, indices: list[int]) -> str:
    """Such as " in zip5 01234", or " in each of 76 zip5 segments (...)"."""
    if not segments.labels.width:
        return ""
    columns = " / ".join(segments.labels.columns)
    labels = [segment_label(segments, index) for index in indices[:3]]
    if len(indices) == 1:
        return f" in {columns} {labels[0]}"
    more = ", ..." if len(indices) > 3 else ""
    return f" in each of {len(indices):,} {columns} segments ({', '.join(labels)}{more})"


def subject(measure: Measure, slot: int = 0) -> str:
    """What a rule sums, such as "trial_30", "cost" or "revenue over cost of email"."""
    rule, action = measure.rule, measure.slots[slot]
    actions = action or " + ".join(rule.actions or [])
    over = getattr(rule, "over", None)
    if rule.of == "count" and over is None:
        return actions or "actions"
    name = _quantity(rule.of) + ("" if over is None else f" over {_quantity(over)}")
    average = "average " if rule.average and over is None else ""
    return average + name + (f" of {actions}" if actions else "")


def _quantity(quantity: object) -> str:
    if isinstance(quantity, str):
        return quantity.replace("{action}", "").strip("_ ") or "amount"
    return "weighted actions" if isinstance(quantity, Mapping) else "amount"


def is_share(measure: VolumeMeasure, side: str, slot: int) -> bool:
    given = getattr(measure.rule, side)
    return isinstance(given.get(measure.slots[slot]) if isinstance(given, Mapping) else given, str)


def level(measure: VolumeMeasure, value: float, segment: int, side: str, slot: int) -> str:
    """A value of a volume rule, as a share if the user wrote the bound as one."""
    if is_share(measure, side, slot):
        return percent(value * measure.divisor[segment] / measure.segments.size[segment], 5)
    return number(value, 6)
