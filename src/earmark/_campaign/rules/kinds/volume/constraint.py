"""A volume rule that is bound to the data: its rows, its recheck and its wording."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.rules.constraint import RuleCheck
from earmark._campaign.rules.kinds.volume.reserve import Reserve
from earmark._campaign.rules.phrases import WeightedClause, join_heaviest, rounded_outward
from earmark._campaign.rules.report_records import (
    Budget,
    Change,
    Coverage,
    Loosening,
    Remedy,
    ReserveSize,
    RuleRows,
    WorstMiss,
)
from earmark._campaign.rules.sides import MAX, MIN, SIDES, SIGNS, bounds_left
from earmark._campaign.rules.solver_records import LagrangianTerm, RowBlock, RowPrices, TotalsLookup
from earmark._campaign.rules.totals import (
    AVERAGE_STEP,
    ListedShares,
    TotalsConstraint,
    TotalsRule,
    TotalsTally,
)
from earmark._runtime import formatting
from earmark._runtime.arrays import Bools, Floats, Ints
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list
from earmark._runtime.tolerances import ROUNDOFF, TIE_TOL

_SIGN_OF_SIDE = SIGNS[:, None, None]
# This divisor stands in for 0.
_TINY = 1e-300
_DEMANDS = {MIN: "needs at least", MAX: "allows at most"}


@dataclass(frozen=True)
class _VolumeCheck(RuleCheck):
    """The check of a volume rule.

    Attributes:
        values: The sum, average or ratio in each segment and slot.
        denominator: The second sum in each segment and slot, or 1 if the rule has none.
    """

    values: Floats
    denominator: Floats


@dataclass(frozen=True)
class VolumeConstraint(TotalsConstraint):
    """Bounds on the total, the average or the ratio of each segment and slot.

    Its prices have the shape of `limit`, and the item of a row is a flat index into that.

    Attributes:
        written: The bounds as the user gave them, as sides x segments x slots. Shares of a
            segment's customers have been turned into amounts.
        is_share: Whether each of those was written as a share.
        history_total: What the history has used, as segments x slots.
        limit: The bounds that the history and the reserve leave for the list.
        reserve: The reserve for payments that are only predicted.
        history_rows: The number of earlier contacts that count.
        is_ratio: Whether the bounds are on the ratio of the first sum to the second.
        of_sent: Whether a share refers to the second sum, which is all that a segment is sent.
        has_windows: Whether the slots are windows of days, which overlap.
        has_bounds_table: Whether a table gave some of the bounds.
    """

    rule: TotalsRule
    written: Floats
    is_share: Bools
    history_total: Floats
    limit: Floats
    reserve: Reserve | None = None
    history_rows: int = 0
    is_ratio: bool = False
    of_sent: bool = False
    has_windows: bool = False
    has_bounds_table: bool = False

    @property
    def penalty(self) -> float | None:
        return self.rule.penalty

    @cached_property
    def reserved(self) -> Floats:
        """How far inside each bound the list is planned, as sides x segments x slots."""
        reserved = np.zeros(self.limit.shape)
        if self.reserve is not None:
            left = bounds_left(self.written, self.history_total)
            np.subtract(left, self.limit, out=reserved, where=np.isfinite(left))
        return np.abs(reserved)

    def _reserve_by_row(self) -> Floats:
        """Return the reserve under each maximum, or else over the minimum, as segments x slots."""
        if self.reserve is None:
            return np.full(self.shape, np.nan)
        return np.where(np.isfinite(self.limit[MAX]), self.reserved[MAX], self.reserved[MIN])

    @property
    def coverage(self) -> Coverage:
        return super().coverage._replace(history_rows=self.history_rows)

    @property
    def limits(self) -> Floats:
        return self.limit

    def with_limits(self, limits: Floats) -> Self:
        return replace(self, limit=limits)

    @property
    def used_by_history(self) -> Floats:
        return self.history_total

    @property
    def listed_shares(self) -> ListedShares | None:
        if not self.has_bounds_table:
            return None
        # rules.csv shows shares of all that is sent as amounts, which do not give them exactly.
        of_sent = self.written[self.is_share].tolist() if self.of_sent else None
        return ListedShares(np.argwhere(self.is_share).tolist(), of_sent)

    @property
    def reported_sums(self) -> dict[str, Sum]:
        denominator = {f"{self.name} (over)": self.sums[1]} if self.is_ratio else {}
        return super().reported_sums | denominator

    @property
    def budget(self) -> Budget | None:
        sums_an_amount = self.rule.of != "count" and len(self.sums) == 1
        if not sums_an_amount or not np.isfinite(self.limit[MAX]).any():
            return None
        most = float(((self.limit + self.reserved)[MAX] * self.divisor[:, None]).sum())
        # Windows of days overlap, so the sum of their maxima means nothing.
        return Budget(most if np.isfinite(most) and not self.has_windows else None)

    @property
    def reserve_size(self) -> ReserveSize | None:
        if self.reserve is None:
            return None
        side = MAX if self.reserved[MAX].any() else MIN
        return ReserveSize(
            confidence=self.reserve.confidence,
            largest=float(self.reserved[side].max()),
            bounds=int(np.isfinite(self.limit).sum()),
        )

    @property
    def _denominator(self) -> Quantity | None:
        return self.sums[1].quantity if self.is_ratio else None

    @property
    def _is_relative(self) -> Bools:
        """Whether each bound is a multiple of the second sum, as sides x segments x slots."""
        if self.is_ratio:
            return np.isfinite(self.limit)
        return np.isfinite(self.limit) & self.is_share & self.of_sent

    def refuse_crossed_bounds(self) -> None:
        low, high = self.written
        are_comparable = self._is_relative[MIN] == self._is_relative[MAX]
        crossed = np.argwhere(are_comparable & (low > high + ROUNDOFF * np.abs(high)))
        if len(crossed):
            segment, slot = crossed[0].tolist()
            whose = ", ".join(filter(None, [self.segments.name(segment), self.slots.name(slot)]))
            raise InputError(
                f"rule {self.name!r}: min ({low[segment, slot]:,.10g}) is above max "
                f"({high[segment, slot]:,.10g}) for {whose}"
            )

    def rows(self, totals: TotalsLookup) -> Iterator[RowBlock]:
        total = totals.index(self.sums[0])
        denominator = np.broadcast_to(totals.index(self.sums[-1]), total.shape)
        if len(self.sums) > 1 and not totals.never_negative(self.sums[1]):
            key = "with `of_sent`, `of`" if self.of_sent else "`over`"
            raise InputError(f"rule {self.name!r}: {key} cannot hold negative values")
        if self.has_windows and not totals.never_negative(self.sums[0]):
            raise InputError(f"rule {self.name!r}: with `days`, `of` cannot hold negative values")
        item = np.flatnonzero(np.isfinite(self.limit))
        side, segment, slot = np.unravel_index(item, self.limit.shape)
        limit = SIGNS[side] * self.limit.flat[item]
        is_relative = self._is_relative.flat[item]
        yield RowBlock(
            first_total=total[segment, slot],
            first_coefficient=SIGNS[side] / self.divisor[segment],
            second_total=denominator[segment, slot],
            second_coefficient=np.where(is_relative, -limit, 0.0),
            rhs=np.where(is_relative, 0.0, limit),
            item=item,
        )

    def prices(self, rows: RowPrices, totals: TotalsLookup) -> Floats:
        return np.bincount(rows.item, rows.price, self.limit.size).reshape(self.limit.shape)

    def check(self, tally: TotalsTally, noise: float, smallest: Floats) -> _VolumeCheck:
        divisor = self.divisor[:, None]
        sums = tally.value.total / divisor
        gross = tally.value.gross / divisor
        second_sum = 1.0 if isinstance(tally.denominator, int) else tally.denominator.total
        denominator = np.broadcast_to(second_sum, sums.shape)

        limit = self._absolute_bounds(denominator)
        bound_size = np.abs(np.where(np.isfinite(limit), limit, 0.0))
        excess = _SIGN_OF_SIDE * (sums - limit)
        missed = np.where(excess <= noise * (gross + bound_size), 0.0, excess)

        # A miss is measured against the bound or the sum's terms. Where the bound may be 0, it is
        # measured against at least the smallest amount that a customer adds.
        may_be_zero = (self.limit == 0) | self._is_relative
        least_size = np.where(may_be_zero, self.sums[0].smallest_amount(smallest) / divisor, _TINY)
        size = np.maximum(np.maximum(bound_size, gross), least_size)
        if self.is_ratio:
            sums = np.divide(sums, denominator, np.full(sums.shape, np.nan), where=denominator > 0)
        return _VolumeCheck(
            missed=missed.max(axis=0),
            scale=np.where(missed[MAX] > missed[MIN], size[MAX], size[MIN]),
            penalty_paid=(self.penalty or 0.0) * float(missed.sum()),
            values=sums,
            denominator=denominator,
        )

    def _absolute_bounds(self, denominator: Floats) -> Floats:
        """Return the bounds on the first sum, given the values of the second."""
        return self.limit * np.where(self._is_relative, denominator, 1.0)

    def lagrangian_term(self, prices: Floats) -> LagrangianTerm:
        signed = _SIGN_OF_SIDE * np.clip(prices, 0.0, self.penalty)
        priced_bounds = signed * np.where(signed != 0, self.limit, 0.0)
        sum_prices = [(self.sums[0], side / self.divisor[:, None]) for side in signed if side.any()]
        for side in np.where(self._is_relative, priced_bounds, 0.0):
            if side.any():
                # With `of_sent`, the second sum has a single slot.
                on_denominator = side.sum(axis=1, keepdims=True) if self.of_sent else side
                sum_prices.append((self.sums[1], -on_denominator))
        return LagrangianTerm(sum_prices, constants=self._row_constants(prices))

    def _row_constants(self, prices: Floats) -> Floats:
        """Return each bound times its price. A relative bound has no constant, and gives 0."""
        signed = _SIGN_OF_SIDE * np.clip(prices, 0.0, self.penalty)
        return signed * np.where((signed != 0) & ~self._is_relative, self.limit, 0.0)

    def report_rows(
        self, policy: _VolumeCheck, assigned: _VolumeCheck, prices: Floats | None
    ) -> RuleRows:
        price = np.zeros(self.shape) if prices is None else prices[MAX] - prices[MIN]
        if self.is_ratio:
            low, high = self.limit
            # One more unit of a ratio moves its row by as much as the denominator.
            price = price * policy.denominator
        else:
            low, high = self._absolute_bounds(policy.denominator)
        slack = np.minimum(high - policy.values, policy.values - low)
        is_noise = np.abs(slack) <= TIE_TOL * np.abs(policy.values)
        if self.history_rows or self.reserve is not None:
            low, high = self.written
        segment, slot = np.indices(self.shape).reshape(2, -1)
        return self.label_columns(segment, slot) | {
            "value": (policy.values + self.history_total).ravel(),
            "min": low.ravel(),
            "max": high.ravel(),
            "slack": np.where(is_noise, 0.0, slack).ravel(),
            "shadow_price": price.ravel(),
            "assigned": (assigned.values + self.history_total).ravel(),
            "assigned_missed": assigned.missed.ravel(),
            "reserve": self._reserve_by_row().ravel(),
            "item": np.arange(len(slot)),
        }

    def worst_miss(self, check: RuleCheck) -> WorstMiss:
        largest = np.argmax(check.missed * self.divisor[:, None])
        segment, slot = divmod(int(largest), self.slots.slot_count)
        return self.miss_at(segment, slot, by=check.missed[segment, slot])

    def loosening(self, item: int, versus: str | None, raising: bool) -> Loosening:
        segment, slot = divmod(item, self.slots.slot_count)
        move = "raising the max" if raising else "lowering the min"
        row = int(np.ravel_multi_index((MAX if raising else MIN, segment, slot), self.limit.shape))
        return Loosening(
            phrase=f"{move} on {self.subject(slot)}{self.segments.location_phrase([segment])}",
            step=AVERAGE_STEP if self.is_ratio or self.is_average else 1.0,
            item=None if self.is_ratio else row,
        )

    def demand_phrase(self, prices: Floats | None) -> str:
        if prices is None:
            prices = np.isfinite(self.limit).astype(float)
        return join_heaviest([*self._demands(MIN, prices[MIN]), *self._demands(MAX, prices[MAX])])

    def _demands(self, side: int, prices: Floats) -> Iterator[WeightedClause]:
        """Yield one clause for each group of slots that have prices in the same segments."""
        by_place: dict[str, dict[int, str]] = {}
        for slot in np.flatnonzero(prices.any(axis=0)).tolist():
            segments = np.flatnonzero(prices[:, slot]).tolist()
            amount = self._range_phrase(self.written[side, :, slot], side, segments, slot)
            amounts = by_place.setdefault(self.segments.location_phrase(segments), {})
            amounts[slot] = f"{amount} {self.subject(slot)}"
            if self.history_total[segments, slot].any():
                by_history = self._range_phrase(self.history_total[:, slot], side, segments, slot)
                amounts[slot] += f" (the history has {by_history})"
            if (reserved := self.reserved[side, :, slot])[segments].any():
                kept = self._range_phrase(reserved, side, segments, slot)
                amounts[slot] += f" (its `confidence` keeps a reserve of {kept})"
        for place, amounts in by_place.items():
            weight = prices[:, list(amounts)].sum()
            yield WeightedClause(weight, f"{_DEMANDS[side]} {short_list(amounts.values())}{place}")

    def remedies(self, check: _VolumeCheck) -> Iterator[Remedy]:
        for slots in self._slots_sharing_a_bound(np.flatnonzero(check.is_broken.any(axis=0))):
            for side in (MAX, MIN):
                sign = SIGNS[side]
                reached = self._reached(side, check)[:, slots]
                bounds = self.written[side][:, slots]
                is_kept = sign * reached <= sign * bounds
                is_beyond = check.is_broken[:, slots] & np.isfinite(bounds) & ~is_kept
                if len(beyond := np.flatnonzero(is_beyond.any(axis=1))):
                    furthest = sign * np.where(is_beyond, sign * reached, -np.inf).max(axis=1)
                    yield self._remedy(side, slots[0], beyond, furthest)

    def _reached(self, side: int, check: _VolumeCheck) -> Floats:
        """Return the bounds on one side that the checked policy just keeps, as segments x slots.

        The result includes the reserve and the history, so it can be compared with `written`.
        """
        reached = check.values
        if self.reserve is not None:
            reached = self.reserve.real_quantile(side, reached)
        reached = reached + self.history_total
        if not self.of_sent:
            return reached
        sent = np.where(self._is_relative[side], check.denominator, 1.0)
        return reached / np.maximum(sent, _TINY)

    def _slots_sharing_a_bound(self, slots: Ints) -> list[list[int]]:
        """Group the slots that differ only in their time, since one key bounds them all."""
        groups: dict[tuple[str, bytes], list[int]] = {}
        for slot in slots.tolist():
            key = (self.slots.name(slot), self.written[..., slot].tobytes())
            groups.setdefault(key, []).append(slot)
        return list(groups.values())

    def _remedy(self, side: int, slot: int, beyond: Ints, reached: Floats) -> Remedy:
        """Loosen one slot's bound in the segments listed in `beyond`, to the values `reached`."""
        key = SIDES[side]
        bounds = self.written[side, :, slot]
        unit = self._written_unit(side, slot)
        as_written = (reached / unit)[beyond]
        needed = bounds.copy()
        needed[beyond] = unit[beyond] * [rounded_outward(v, int(SIGNS[side])) for v in as_written]

        segments = beyond.tolist()
        labels = self.labels(beyond, np.full(len(beyond), slot))
        changes = [
            Change(
                rule=self.name,
                key=key,
                segment=labels.row(k, named=True) if labels.width else {},
                action=self.slots.action[slot],
                current=float(bounds[segment]),
                needed=None if np.isnan(needed[segment]) else float(needed[segment]),
            )
            for k, segment in enumerate(segments)
        ]
        place = self.segments.location_phrase(segments)
        if np.isnan(needed[beyond]).any():
            return Remedy(f"Drop the {key} of `{self.name}`{place}: its denominator is 0.", changes)
        verb = "Raise" if side == MAX else "Lower"
        old = self._range_phrase(bounds, side, segments, slot)
        new = self._range_phrase(needed, side, segments, slot)
        what = f"the {key} of `{self.name}` for {self.subject_without_time(slot)}{place}"
        return Remedy(f"{verb} {what} from {old} to {new}.", changes)

    def _range_phrase(self, levels: Floats, side: int, segments: list[int], slot: int) -> str:
        """Give the range of some segments' `levels`, as shares if the bounds are shares."""
        are_shares = self.is_share[side, segments, slot].all()
        if are_shares:
            levels = levels / self._written_unit(side, slot)
        ends = np.sort(levels[segments])[[0, -1]]
        low, high = (
            formatting.percent(end, 5) if are_shares else formatting.number(end, 6) for end in ends
        )
        span = low if low == high else f"{low} to {high}"
        return f"{span} of all sent" if are_shares and self.of_sent else span

    def _written_unit(self, side: int, slot: int) -> Floats:
        """Return the amount that a written bound of 1 comes to in each segment."""
        if self.of_sent:
            return np.ones(len(self.segments))
        whole = np.maximum(self.segments.size, 1) / self.divisor
        return np.where(self.is_share[side, :, slot], whole, 1.0)
