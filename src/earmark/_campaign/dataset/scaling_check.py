"""Check that a campaign's numbers span a range that floating-point arithmetic can handle.

In a float, 3e38 + 2 is 3e38. So one huge number in a sum wipes out the ordinary ones, and no answer
could be proven. The check has three steps:

1. Remove the pairs that have a *sentinel*, which is a huge number that means "never". An example
   is a cost of 3e38 under a budget of 900.
2. Refuse any huge number that remains, and name its row and column. An example is a cost of 3e38
   under a similarity rule, where nothing shows that the pair cannot be given.
3. Refuse scores such as `1e9 * is_vip + profit`, whose small differences would be lost.

`outliers` measures the quantities for the first two steps, and `lost_differences` is the third.
docs/campaign.md states the same rules for users, under "Very large numbers".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from earmark._campaign.data.actions.locks import Locks
from earmark._campaign.data.customers.parts import row_place
from earmark._campaign.data.pairs.quantity import column_or_number
from earmark._campaign.data.pairs.sentinels import Sentinel, without_sentinels
from earmark._campaign.dataset.bins import with_magnitudes
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.dataset.lost_differences import refuse_lost_differences
from earmark._campaign.dataset.outliers import (
    MAX_RANGE,
    SENTINEL_RANGE,
    SENTINEL_SIZE,
    CheckedQuantity,
    PairValue,
    Scale,
    ValueRange,
    largest_penalized_amount,
    measure,
    quantities_to_measure,
    row_limits,
)
from earmark._campaign.rules.constraint import Constraint
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.errors import InputError


def with_checked_scaling(dataset: Dataset) -> Dataset:
    """Return the dataset without its sentinels' pairs, and refuse numbers that are badly scaled."""
    dataset = _with_sentinels_removed(dataset)
    # The quantities are chosen again, since removing pairs can change which values are typical.
    for quantity in quantities_to_measure(dataset):
        values = measure(dataset, dataset.shards, quantity)
        if quantity.constraint is None:
            _refuse_huge_profit(dataset, quantity, values)
        else:
            _refuse_huge_amount(dataset, quantity, values)
    refuse_lost_differences(dataset)
    return dataset


def _with_sentinels_removed(dataset: Dataset) -> Dataset:
    """Remove each quantity's sentinels in turn, and measure the next on the pairs that remain."""
    shards = dataset.shards
    sentinels = []
    for quantity in quantities_to_measure(dataset):
        values = measure(dataset, shards, quantity)
        if quantity.is_objective:
            threshold = _objective_threshold(dataset, quantity, values)
        else:
            threshold = _amount_threshold(dataset, quantity, values)
        if values.highest.value > threshold > 0 or values.lowest.value < threshold < 0:
            sentinel = Sentinel(quantity.rule_name, quantity.sum_number, threshold)
            sentinels.append(sentinel)
            shards = remove_sentinels(
                shards, [sentinel], dataset.constraints, dataset.context.locks
            )
    if not sentinels:
        return dataset
    dataset = dataset.with_shards(shards)
    return replace(
        dataset,
        inputs=replace(dataset.inputs, sentinels=sentinels),
        bin_tables=with_magnitudes(dataset.bin_tables, dataset.statistics),
    )


def remove_sentinels(
    shards: Sharded[Shard],
    sentinels: Sequence[Sentinel],
    constraints: Sequence[Constraint],
    locks: Locks | None,
) -> Sharded[Shard]:
    """Remove the pairs that the sentinels mark. Like any ineligible pair, none may be locked in."""
    sums_by_rule = {constraint.name: constraint.sums for constraint in constraints}
    shards = shards.persist(without_sentinels, sentinels, shards.broadcast(sums_by_rule))
    if locks is not None:
        shards.map(locks.refuse_ineligible)
    return shards


def _objective_threshold(dataset: Dataset, quantity: CheckedQuantity, values: ValueRange) -> float:
    """Return the value beyond which an objective is so bad that it means "never".

    No rule proves such a value impossible, so it must be huge in absolute terms as well.
    """
    # The profit is always maximized. An earlier objective keeps the sign that the user gave it.
    sign_of_a_loss = -1.0 if quantity.constraint is None else -dataset.sign
    return sign_of_a_loss * max(values.scale.outlier_beyond(MAX_RANGE), MAX_RANGE)


def _amount_threshold(dataset: Dataset, quantity: CheckedQuantity, values: ValueRange) -> float:
    """Return the amount beyond which a pair means "never", or infinity if none does.

    Such an amount is an outlier that alone exceeds the largest limit of its rule on that side.
    """
    assert quantity.constraint is not None
    outlier_size = values.scale.outlier_beyond(SENTINEL_RANGE)
    has_high_outliers = values.highest.value > outlier_size
    has_low_outliers = values.lowest.value < -outlier_size
    if has_high_outliers == has_low_outliers:  # outliers of both signs could cancel in a list
        return np.inf
    sign = 1.0 if has_high_outliers else -1.0

    limits = row_limits(dataset, quantity)
    on_that_side = limits.sign == sign
    if not on_that_side.any():
        return np.inf
    limit = float(limits.size[on_that_side].max())
    sentinel_size = max(outlier_size, limit, SENTINEL_SIZE)
    # A list may exceed a soft limit, a ratio's limit grows with its denominator, and a segment may
    # have no limit. In those cases the amount must look like a sentinel.
    is_firm = (limits.is_fixed & limits.is_everywhere)[on_that_side].all()
    if not (quantity.constraint.is_hard and is_firm):
        return sign * sentinel_size
    # Amounts of the other sign make room under the limit.
    opposite = values.lowest if has_high_outliers else values.highest
    room = dataset.statistics.pairs * max(-sign * opposite.value, 0.0)
    return sign * min(max(outlier_size, limit + room), sentinel_size)


def _refuse_huge_profit(dataset: Dataset, quantity: CheckedQuantity, values: ValueRange) -> None:
    """Refuse a huge gain. A huge loss does no harm, since no price or total is computed from it."""
    if values.highest.value > values.scale.outlier_beyond(MAX_RANGE):
        as_written = values.highest._replace(value=dataset.as_objective(values.highest.value))
        raise InputError(
            f"{_value_in_words(dataset, quantity, as_written)}, which is "
            f"{_range_in_words(MAX_RANGE, values.scale)} in the objective. Sums of such numbers "
            "lose their digits. To put this pair first, use `locks` or a list of objectives; or "
            "else correct the number"
        )


def _refuse_huge_amount(dataset: Dataset, quantity: CheckedQuantity, values: ValueRange) -> None:
    """Refuse an outlier that is too large for its rule's sums, or for the rule's penalty."""
    assert quantity.constraint is not None
    largest = max(values.highest, values.lowest, key=lambda pair: abs(pair.value))
    size = abs(largest.value)
    # An amount like 999999999 was surely meant as "never", so it is refused sooner than others.
    looks_like_a_sentinel = size > SENTINEL_SIZE and not quantity.is_objective
    max_range = SENTINEL_RANGE if looks_like_a_sentinel else MAX_RANGE
    if size > values.scale.outlier_beyond(max_range):
        raise InputError(
            f"{_value_in_words(dataset, quantity, largest)}, which is "
            f"{_range_in_words(max_range, values.scale)} in rule {quantity.rule_name!r}. Sums of "
            'such numbers lose their digits. If it means "never", leave this action\'s objective '
            "blank instead; or else correct the number"
        )
    is_outlier = size > values.scale.largest_ordinary
    if is_outlier and size > largest_penalized_amount(dataset, quantity.constraint):
        raise InputError(
            f"{_value_in_words(dataset, quantity, largest)}, whose penalty in rule "
            f"{quantity.rule_name!r} is over {MAX_RANGE:,.0f} times the typical profit of all "
            "customers together. Sums of such numbers lose their digits. Lower the `penalty`, or "
            "leave it out to make the rule hard; or else correct the number"
        )


def _range_in_words(factor: float, scale: Scale) -> str:
    return f"over {factor:,.0f} times the {scale.name} {scale.size:.2g}"


def _value_in_words(dataset: Dataset, quantity: CheckedQuantity, pair: PairValue) -> str:
    """Return a phrase such as "customers.csv, row 7: 'cost_sms' for 'sms' is 3e+38"."""
    name = dataset.actions.options[pair.option]
    if (total := quantity.total) is not None:
        key = total.quantity
        members = dataset.actions.bundles.get(name, [name])
    else:
        bundle_values = {bundle.label: bundle.value for bundle in dataset.campaign.bundle}
        key = bundle_values.get(name, dataset.campaign._goal)
        members = [name]
    written = dict.fromkeys(column_or_number(key, member) for member in members)
    columns = " or ".join(repr(each) for each in written if isinstance(each, str))
    place = row_place(dataset.population.table, pair.row)
    return f"{place}: {columns or 'the value'} for {name!r} is {pair.value:g}"
