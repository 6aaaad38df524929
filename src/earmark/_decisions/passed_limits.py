"""Where a list that was decided at stored prices passes a hard bound, or its share of one."""

from collections.abc import Iterator

import numpy as np

from earmark._base.tolerances import SUMMING
from earmark._base.words import counted, number
from earmark._decisions.bounds import Bounds
from earmark._rules.priced import Charging, Used
from earmark._rules.volume.bounds import MAX, MIN, SIDES, SIGNS

_TO_KEEP_IT = "stored prices keep such a rule only in expectation; decide live, or solve again"


def passed_limit_warnings(
    rule: Charging, reading: Used, bounds: Bounds, with_shares: bool
) -> Iterator[str]:
    """A bound's *share* is its part for as many customers as these are, of those solved."""
    if not bounds.is_hard:
        return
    here = rule.covered.size[:, None]
    solved = np.r_[rule.rule.size, 0.0][rule.known, None]
    limit = bounds.limit[:, rule.known]
    is_number = ~(bounds.per_customer | bounds.relative)[:, rule.known]
    grows_with = np.where(bounds.relative[:, rule.known], reading.second, here)
    part = np.where(solved > 0, here / np.maximum(solved, 1), 1.0)
    with np.errstate(invalid="ignore"):  # no bound, for no customers
        share = limit * np.where(is_number, part, grows_with)
    checks = [("its `max`", MAX, np.where(is_number[MAX], limit[MAX], np.nan))]
    if with_shares:
        checks += [
            (f"these customers' share of its `{SIDES[side]}`", side, share[side])
            for side in (MAX, MIN)
        ]

    for what, side, bound in checks:
        excess = SIGNS[side] * (reading.total - bound)
        is_passed = (excess > SUMMING * np.abs(bound)) & (here > 0)
        if is_passed.any():
            segment, slot = np.unravel_index(np.where(is_passed, excess, 0).argmax(), excess.shape)
            subject = f" for {name}" if (name := rule.rule.slot_names[slot]) else ""
            verb = "passes" if side == MAX else "falls short of"
            places = (
                f" in {counted(is_passed.sum(), 'place')}, at worst" if is_passed.sum() > 1 else ""
            )
            yield (
                f"rule {rule.name!r} {verb} {what}{places}: {number(reading.total[segment, slot])} "
                f"against {number(bound[segment, slot])}{subject}"
                f"{rule.covered.places([int(segment)])}; {_TO_KEEP_IT}"
            )
            return
