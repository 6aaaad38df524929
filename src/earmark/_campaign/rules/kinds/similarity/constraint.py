"""A similarity rule on a dataset: its rows, its recheck and its wording.

Comparing n segments pair by pair takes about n * n rows. A *chain* says the same in 2n rows. Each
segment has a *lower* row for its value, and an *upper* row for `ratio * value + gap`. The rows are
put in an order, and each lower row must lie under every upper row that follows it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._campaign.rules.constraint import RuleCheck
from earmark._campaign.rules.kinds.similarity.disparity import (
    describe_disparity,
    disparity_weights,
    largest_disparity,
)
from earmark._campaign.rules.kinds.similarity.pairing import Comparisons, Pairing, RatioLevel
from earmark._campaign.rules.kinds.similarity.tightest import tightest_comparisons
from earmark._campaign.rules.phrases import WeightedClause, join_heaviest, rounded_outward
from earmark._campaign.rules.report_records import (
    AllowedRanges,
    Change,
    Loosening,
    Remedy,
    RuleRows,
    WorstMiss,
)
from earmark._campaign.rules.solver_records import LagrangianTerm, RowBlock, RowPrices, TotalsLookup
from earmark._campaign.rules.totals import AVERAGE_STEP, TotalsConstraint, TotalsRule, TotalsTally
from earmark._optimizer.problem.rows import LOWER, UPPER
from earmark._runtime import formatting, limits
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.tolerances import FEASIBILITY_TOL, SUM_ROUNDOFF, TIE_TOL

# In families of at most this many segments the comparisons are listed, as chains would save little.
_LISTED_UP_TO = 6
# The ranges of this many slots are kept, which is more than the report draws.
_MOST_BANDS = 24


class _SimilarityPrices(NamedTuple):
    """The pairs of segments that have a price, which is the profit for one more unit of gap."""

    comparisons: Comparisons
    price: Floats


@dataclass(frozen=True)
class _SimilarityCheck(RuleCheck):
    """The check of a similarity rule.

    Attributes:
        values: The value of each segment and slot.
        comparisons: Those that `missed` is about, which include each segment's tightest one.
    """

    values: Floats
    comparisons: Comparisons


@dataclass(frozen=True)
class SimilarityConstraint(TotalsConstraint):
    """Limits on how much the values of two segments may differ.

    The item of a row is the number of a listed comparison or, in a chain, `segment * slots + slot`.
    """

    rule: TotalsRule
    pairing: Pairing

    @property
    def penalty(self) -> float | None:
        return self.rule.penalty

    @property
    def compares_segments(self) -> bool:
        return True

    def rows(self, totals: TotalsLookup) -> Iterator[RowBlock]:
        total = totals.index(self.sums[0])
        if (comparisons := self._listed(totals)) is not None:
            yield RowBlock(
                first_total=total[comparisons.a, comparisons.slot],
                first_coefficient=1.0 / self.divisor[comparisons.a],
                second_total=total[comparisons.b, comparisons.slot],
                second_coefficient=-comparisons.ratio / self.divisor[comparisons.b],
                rhs=comparisons.gap,
                item=np.arange(len(comparisons.a)),
                shared_key=comparisons.slot,
            )
            return
        never_negative = totals.never_negative(self.sums[0])
        unit = np.median(totals.typical(self.sums[0]) / self.divisor[:, None], axis=0)
        for slot in range(self.slots.slot_count):
            for level in self.pairing.levels(slot):
                yield from self._chains(level, slot, total[:, slot], unit[slot], never_negative)

    def _listed(self, totals: TotalsLookup) -> Comparisons | None:
        """List every comparison, or return None if chains can stand for the comparisons."""
        pairing = self.pairing
        if pairing.listed is not None:
            return pairing.listed
        never_negative = totals.never_negative(self.sums[0])
        chains_are_exact = pairing.levels_suffice(never_negative) and not self.penalty
        if chains_are_exact and pairing.largest_family > _LISTED_UP_TO:
            return None
        limits.require_at_most(
            pairing.count(),
            limits.LISTED_PAIRS,
            what=f"rule {self.name!r} has too many pairs",
            advice="a rule with a `penalty`, or with `ratio_within` on negative values or above "
            "`ratio`, lists every pair; use coarser segments",
        )
        return pairing.all_comparisons()

    def _chains(
        self, level: RatioLevel, slot: int, total: Ints, unit: Floats, never_negative: bool
    ) -> Iterator[RowBlock]:
        """Yield the chains for one slot and level: one or two for each of the level's groups."""
        gap = self.pairing.gap[slot]
        members = np.flatnonzero(np.bincount(level.group)[level.group] > 1)
        segment = np.r_[members, members]
        role = np.repeat([LOWER, UPPER], len(members))
        # These are sort keys for `np.lexsort`, of which the last decides first.
        all_lower_first = (segment, role)
        each_with_the_later = (-role, segment)
        each_with_the_earlier = (-role, -segment)
        # One chain with all lower rows first makes every comparison. But it also compares a
        # segment with itself. Where that could fail, two chains compare in the two directions.
        self_comparison_holds = gap >= 0 and (
            level.ratio == 1 or (level.ratio > 1 and never_negative)
        )
        if self.pairing.ascending:
            orders = [each_with_the_later]
        elif self_comparison_holds:
            orders = [all_lower_first]
        else:
            orders = [each_with_the_later, each_with_the_earlier]

        for sort_keys in orders:
            order = np.lexsort((*sort_keys, level.group[segment]))
            order = order[_has_partner(role[order], level.group[segment[order]])]
            segment_of_row = segment[order]
            is_upper = role[order] == UPPER
            yield RowBlock(
                first_total=total[segment_of_row],
                first_coefficient=np.where(is_upper, -level.ratio, 1.0)
                / self.divisor[segment_of_row],
                second_total=total[segment_of_row],
                second_coefficient=np.zeros(len(order)),
                rhs=np.where(is_upper, gap, 0.0),
                item=segment_of_row * self.slots.slot_count + slot,
                role=role[order],
                chain=level.group[segment_of_row],
                row_scale=unit,
                shared_key=slot,
            )

    def prices(self, rows: RowPrices, totals: TotalsLookup) -> _SimilarityPrices:
        if (comparisons := self._listed(totals)) is not None:
            return _SimilarityPrices(comparisons.take(rows.item), rows.price)
        is_of_two_segments = rows.lower_item != rows.upper_item
        a, slot = np.divmod(rows.lower_item[is_of_two_segments], self.slots.slot_count)
        b = rows.upper_item[is_of_two_segments] // self.slots.slot_count
        distinct, comparison = np.unique(np.c_[a, b, slot], axis=0, return_inverse=True)
        price = np.bincount(comparison, rows.comparison_price[is_of_two_segments], len(distinct))
        return _SimilarityPrices(self.pairing.comparisons(*distinct.T), price)

    def check(self, tally: TotalsTally, noise: float, smallest: Floats) -> _SimilarityCheck:
        values = tally.value.total / self.divisor[:, None]
        gross = tally.value.gross / self.divisor[:, None]
        error = noise * (gross + np.where(gross > 0, np.abs(self.pairing.gap), 0.0))
        comparisons, total_miss = tightest_comparisons(
            self.pairing, values, error, needs_total=bool(self.penalty)
        )
        least_amount = self.sums[0].smallest_amount(smallest) / self.divisor[comparisons.a]
        sizes = [
            gross[comparisons.a, comparisons.slot],
            comparisons.ratio * gross[comparisons.b, comparisons.slot],
            np.where(comparisons.gap == 0, least_amount, np.abs(comparisons.gap)),
        ]
        return _SimilarityCheck(
            missed=comparisons.missed(values, error),
            scale=np.max(sizes, axis=0),
            penalty_paid=(self.penalty or 0.0) * total_miss,
            values=values,
            comparisons=comparisons,
        )

    def lagrangian_term(self, prices: _SimilarityPrices) -> LagrangianTerm:
        comparisons = prices.comparisons
        price = np.clip(prices.price, 0.0, self.penalty)
        as_a = np.zeros(self.shape)
        as_b = np.zeros(self.shape)
        np.add.at(as_a, (comparisons.a, comparisons.slot), price)
        np.add.at(as_b, (comparisons.b, comparisons.slot), -price * comparisons.ratio)
        sum_prices = [
            (self.sums[0], end / self.divisor[:, None]) for end in (as_a, as_b) if end.any()
        ]
        return LagrangianTerm(sum_prices, constants=price * comparisons.gap)

    def report_rows(
        self, policy: _SimilarityCheck, assigned: _SimilarityCheck, prices: _SimilarityPrices | None
    ) -> RuleRows:
        comparisons, price = _comparisons_to_show(policy, assigned, prices)
        value = policy.values[comparisons.a, comparisons.slot]
        slack = -comparisons.excess(policy.values)
        return self.label_columns(comparisons.a, comparisons.slot) | {
            "value": value,
            "max": value + slack,
            "slack": np.where(np.abs(slack) <= TIE_TOL * np.abs(value), 0.0, slack),
            "shadow_price": price,
            "versus": self.joined_labels(comparisons.b, comparisons.slot),
            "assigned": assigned.values[comparisons.a, comparisons.slot],
            "assigned_missed": comparisons.missed(
                assigned.values, SUM_ROUNDOFF * np.abs(assigned.values)
            ),
            "item": comparisons.a * self.slots.slot_count + comparisons.slot,
        }

    def worst_miss(self, check: _SimilarityCheck) -> WorstMiss:
        broken = check.comparisons.take(check.is_broken)
        comparison = largest_disparity(self, self.pairing, broken, check.values)
        worst = self.miss_at(
            comparison.a.item(), comparison.slot.item(), by=comparison.excess(check.values).item()
        )
        return worst._replace(sentence=describe_disparity(self, comparison, check.values))

    def unpriced_sentence(self, assigned: _SimilarityCheck) -> str | None:
        if self.is_enforced or not assigned.is_broken.any():
            return None
        return (
            f"`{self.name}` is only measured, and is missed. {self.worst_miss(assigned).sentence}"
        )

    def loosening(self, item: int, versus: str | None, raising: bool) -> Loosening:
        segment, slot = divmod(item, self.slots.slot_count)
        what = self.subject(slot) + self.segments.location_phrase([segment])
        return Loosening(
            phrase=f"widening the gap on {what} against {versus}",
            step=AVERAGE_STEP if self.is_average else 1.0,
            item=None,
        )

    def demand_phrase(self, prices: _SimilarityPrices | None) -> str:
        if prices is None:
            return join_heaviest([])
        slots = np.unique(prices.comparisons.slot).tolist()
        return join_heaviest([self._demand_on(slot, prices) for slot in slots])

    def _demand_on(self, slot: int, prices: _SimilarityPrices) -> WeightedClause:
        """State the rule's demand on one slot, by the comparison with the highest price."""
        priced = np.flatnonzero(prices.comparisons.slot == slot)
        costliest = prices.comparisons.take(priced[prices.price[priced].argmax()])
        limit = f"that{self.segments.location_phrase([int(costliest.b)])}"
        if costliest.ratio != 1:
            limit = f"{formatting.number(float(costliest.ratio))} times {limit}"
        if gap := float(costliest.gap):
            limit += f" {'plus' if gap > 0 else 'minus'} {formatting.number(abs(gap))}"
        if len(priced) > 1:
            limit += f" (and {formatting.counted(len(priced) - 1, 'more pair')})"
        what = self.subject(slot) + self.segments.location_phrase([int(costliest.a)])
        return WeightedClause(prices.price[priced].sum(), f"holds {what} to at most {limit}")

    def remedies(self, check: _SimilarityCheck) -> Iterator[Remedy]:
        for slot in np.unique(check.comparisons.slot[check.is_broken]).tolist():
            gap = float(self.pairing.gap[slot])
            worst_miss = float(check.missed[check.comparisons.slot == slot].max())
            needed = rounded_outward(gap + worst_miss, sign=1)
            if self.pairing.listed is None:
                move = f"from {formatting.number(gap)} to {formatting.number(needed, 6)}"
            else:
                move = f"by {formatting.number(needed - gap, 6)} for every listed pair"
            action = self.slots.action[slot]
            yield Remedy(
                sentence=f"Raise the gap of `{self.name}` for {self.subject(slot)} {move}.",
                changes=[Change(self.name, "gap", {}, action, current=gap, needed=needed)],
            )

    def bands(self, assigned: _SimilarityCheck) -> list[AllowedRanges]:
        """Return the allowed ranges of each slot, with the slots that are missed most first."""
        comparisons = assigned.comparisons
        values = assigned.values
        at_a = (comparisons.a, comparisons.slot)
        at_b = (comparisons.b, comparisons.slot)
        high = np.full(values.shape, np.inf)
        np.minimum.at(high, at_a, comparisons.ratio * values[at_b] + comparisons.gap)
        least_b = np.full(len(comparisons.a), -np.inf)
        np.divide(
            values[at_a] - comparisons.gap,
            comparisons.ratio,
            out=least_b,
            where=comparisons.ratio > 0,
        )
        low = np.full(values.shape, -np.inf)
        np.maximum.at(low, at_b, least_b)
        weight = np.zeros(values.shape)
        for end in (at_a, at_b):
            np.maximum.at(
                weight, end, disparity_weights(comparisons, assigned.missed, self.divisor)
            )
        labels = [self.segments.label(segment) for segment in range(len(self.segments))]
        return [
            AllowedRanges(
                rule=self.name,
                title=self.subject(slot),
                labels=labels,
                value=values[:, slot],
                low=low[:, slot],
                high=high[:, slot],
                is_broken=weight[:, slot] > 0,
            )
            for slot in np.argsort(-weight.max(axis=0), kind="stable")[:_MOST_BANDS].tolist()
        ]


def _comparisons_to_show(
    policy: _SimilarityCheck, assigned: _SimilarityCheck, prices: _SimilarityPrices | None
) -> _SimilarityPrices:
    """Choose the comparisons for rules.csv: the priced, and the tightest that bind or break."""
    is_binding = policy.comparisons.excess(policy.values) >= -FEASIBILITY_TOL * policy.scale
    comparisons = Comparisons.joined(
        [policy.comparisons.take(is_binding), assigned.comparisons.take(assigned.is_broken)]
    )
    price: Floats = np.zeros(len(comparisons.a))
    if prices is not None:
        comparisons = Comparisons.joined([comparisons, prices.comparisons])
        price = np.r_[price, prices.price]
    return _merged(comparisons, price)


def _merged(comparisons: Comparisons, price: Floats) -> _SimilarityPrices:
    """Sort the comparisons by slot and segments, and add up the prices of those that repeat."""
    order = np.lexsort(
        (comparisons.gap, comparisons.ratio, comparisons.b, comparisons.a, comparisons.slot)
    )
    in_order = comparisons.take(order)
    is_new = np.ones(len(order), bool)
    is_new[1:] = np.any([field[1:] != field[:-1] for field in in_order], axis=0)
    summed = np.bincount(np.cumsum(is_new) - 1, price[order], is_new.sum())
    return _SimilarityPrices(in_order.take(is_new), summed)


def _has_partner(role: Ints, chain: Ints) -> Bools:
    """Mark the rows that take part in a comparison.

    An upper row that opens its chain takes part in none, and neither does a lower row that closes
    it.
    """
    opens = np.diff(chain, prepend=-1) != 0
    closes = np.diff(chain, append=-1) != 0
    return ~((opens & (role == UPPER)) | (closes & (role == LOWER)))
