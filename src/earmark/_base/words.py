"""Numbers as a reader wants them."""

import math


def number(value: float, digits: int = 4) -> str:
    """At least `digits` significant digits, grouped, and never an exponent for everyday sizes."""
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else str(value)
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits - 1}e}"
    text = f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def money(value: float) -> str:
    return f"{value:,.2f}" if 10 <= abs(value) < 1e15 else number(value)


def percent(share: float, digits: int = 3) -> str:
    return f"{number(100 * share, digits)}%"


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
