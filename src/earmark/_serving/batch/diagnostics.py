"""Warn if a batch is unlike the solved customers, or misses its share of a hard minimum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from earmark._campaign.rules.sides import MIN
from earmark._campaign.rules.stored.prices import PricedConstraint, UsageCheck
from earmark._campaign.rules.stored_records import StoredBounds
from earmark._planning.verify.audit import Audit
from earmark._runtime.arrays import Floats
from earmark._runtime.formatting import counted, number
from earmark._runtime.tolerances import SUM_ROUNDOFF
from earmark._serving.choice.dataset_choice import DatasetChoice
from earmark._serving.policy.stored_policy import StoredPolicy

_MAX_NAMED = 3  # a warning of drift names at most this many options, and as many rules

_MINIMUM_ADVICE = "stored prices only steer toward a minimum; to keep it, solve for these customers"


@dataclass(frozen=True)
class DriftSettings:
    """`DriftSettings` say how far an option's share of the customers may move without a warning.

    The two allowances add up. They are enough that chance alone gives no warning.
    """

    fraction_of_share: float = 0.02  # this is a fraction of the option's share in the solved list
    standard_errors: float = 5


DEFAULT_DRIFT = DriftSettings()


def shortfall_warnings(listed: Audit, bounds: list[StoredBounds]) -> Iterator[str]:
    """Warn where the list misses its share of a hard minimum, which `apply` does not enforce."""
    for (rule, check), its_bounds in zip(usage_checks(listed), bounds, strict=True):
        if not its_bounds.is_hard:
            continue
        share = _share_of_minimum(rule, check, its_bounds)
        shortfall = share - check.total
        has_customers = rule.covered_segments.size[:, None] > 0
        is_short = (shortfall > SUM_ROUNDOFF * np.abs(share)) & has_customers
        if not is_short.any():
            continue
        segment, slot = np.unravel_index(np.where(is_short, shortfall, 0).argmax(), shortfall.shape)
        subject = f" for {name}" if (name := rule.rule.slot_names[slot]) else ""
        places = f" in {counted(is_short.sum(), 'place')}, at worst" if is_short.sum() > 1 else ""
        yield (
            f"rule {rule.name!r} falls short of these customers' share of its `min`{places}: "
            f"{number(check.total[segment, slot])} against {number(share[segment, slot])}"
            f"{subject}{rule.covered_segments.location_phrase([int(segment)])}; {_MINIMUM_ADVICE}"
        )


def _share_of_minimum(rule: PricedConstraint, check: UsageCheck, bounds: StoredBounds) -> Floats:
    """Scale the rule's minima from the solved customers to the batch's, as segments x slots."""
    batch_size = rule.covered_segments.size[:, None]
    solved_size = np.r_[rule.rule.size, 0.0][rule.solved_segment, None]
    size_ratio = np.where(solved_size > 0, batch_size / np.maximum(solved_size, 1), 1.0)
    factor = np.where(bounds.per_customer[MIN, rule.solved_segment], batch_size, size_ratio)
    factor = np.where(bounds.relative[MIN, rule.solved_segment], check.second, factor)
    with np.errstate(invalid="ignore"):  # an infinite bound may meet an empty segment
        return bounds.limit[MIN, rule.solved_segment] * factor


def usage_checks(listed: Audit) -> list[tuple[PricedConstraint, UsageCheck]]:
    """List each priced rule with what the list uses of it."""
    return [
        (rule, check)
        for rule, check in listed.by_rule
        if isinstance(rule, PricedConstraint) and isinstance(check, UsageCheck)
    ]


def drift_warnings(
    stored: StoredPolicy, chosen: DatasetChoice, settings: DriftSettings = DEFAULT_DRIFT
) -> list[str]:
    """Warn if the choices at the stored prices are far from those of the solved list."""
    actions = chosen.dataset.actions
    solved = max(stored.prices.customers, 1)
    decided = max(chosen.dataset.customer_count - chosen.dataset.held_out_count, 1)
    share_then = np.array(stored.prices.contacts) / solved
    share_now = chosen.audit.by_option / decided

    inverse_size = 1 / solved + 1 / decided
    standard_error = np.sqrt(np.maximum(share_then, share_now) * inverse_size) + inverse_size
    allowed_drift = (
        settings.fraction_of_share * share_then + settings.standard_errors * standard_error
    )
    has_moved = np.abs(share_now - share_then) > allowed_drift
    action_drifts = [
        f"{actions.options[k]} goes to {share_now[k]:.1%}, not {share_then[k]:.1%}"
        for k in np.flatnonzero(has_moved)
    ]
    rule_drifts = [
        sentence
        for rule, check in usage_checks(chosen.audit)
        for sentence in rule.drift_warnings(check, share_then @ actions.membership)
    ]
    if not (action_drifts or rule_drifts):
        return []
    signs = "; ".join([*action_drifts[:_MAX_NAMED], *rule_drifts[:_MAX_NAMED]])
    return [f"these customers differ from those that were solved, so solve again: {signs}"]
