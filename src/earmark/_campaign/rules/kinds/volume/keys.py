"""The keys of a volume rule, and binding them to the data."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import numpy as np
import polars as pl
from pydantic import model_validator

from earmark._campaign.data.actions.actions import Actions, Slots
from earmark._campaign.data.customers.grids import Grid, GridRequest
from earmark._campaign.data.customers.segments import Segments
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.rules import values
from earmark._campaign.rules.binding.history import (
    past_amounts,
    types_by_amount_column,
    uncounted_errors,
)
from earmark._campaign.rules.binding.ineffective import unused_entry_errors
from earmark._campaign.rules.binding.time_keys import TimedRule, split_into_windows
from earmark._campaign.rules.kinds.volume import stored
from earmark._campaign.rules.kinds.volume.bounds import BoundsReader, SegmentBounds, WrittenBounds
from earmark._campaign.rules.kinds.volume.constraint import VolumeConstraint
from earmark._campaign.rules.kinds.volume.history_totals import HistoryTotals, SegmentedHistory
from earmark._campaign.rules.kinds.volume.reserve import Reserve
from earmark._campaign.rules.phrases import CONTACT_RULE_ADVICE
from earmark._campaign.rules.rule import BindingContext
from earmark._campaign.rules.sides import MAX, MIN, SIDES, bounds_left
from earmark._campaign.rules.stored_records import SolvedRule, StoredBounds
from earmark._campaign.rules.totals import TotalsRule, divisors
from earmark._io.tables.source import TableSource
from earmark._runtime import formatting
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list

# A rule with this many segments, of this few customers on average, is really about households.
_MANY_SEGMENTS = 200
_FEW_CUSTOMERS = 5
# A message names at most this many segments that have no bound.
_MOST_NAMED = 6

_DEFAULT_CONFIDENCE = 0.95
# This confidence plans to the expected total, with no reserve.
_NO_RESERVE_CONFIDENCE = 0.5
_PLAN_TO_EXPECTED = 'To plan to the expected total instead, set `confidence = "50%"`'


class Volume(TotalsRule, TimedRule):
    """Bounds on a sum, an average, or a ratio of two sums.

    Args:
        name: For outputs and messages.
        of: The quantity to sum; by default the count.
        actions: Count only these: a list of names, or a selector on the catalog.
        where: Cover only these customers: a column and a test for each.
        may_be_empty: Allow `where` and selectors to match nothing, or name absent labels.
        per: Columns whose segments each get the rule. With "action" or a catalog column, so
            does each action or each group of actions.
        min: A number, a share like "30%", a column, or a dict of those by action.
        max: The upper bound, written like `min`.
        bounds: A table with the `per` columns and `min`, `max` or both.
        average: Divide the sum by the segment's customers.
        over: A second quantity; the bounds then apply to `sum(of) / sum(over)`.
        of_sent: Take a percentage as a share of all that the segment is sent.
        days: `max` holds in every run of this many consecutive days, history included.
        period: The bounds hold in each calendar "week", "month", "quarter" or "year" in which the
            catalog has an action that counts, history included.
        count_history: Without `days` or `period`, count the whole history toward the bounds.
        confidence: Where `of` comes from payments that `estimate` predicted: the chance with which
            the real total keeps each bound. The default is "95%"; "50%" leaves no reserve.
        penalty: Makes the rule soft: the cost of each unit missed.
        report_only: Measure the rule and let it decide nothing.
    """

    kind: ClassVar = "volume"
    table_keys: ClassVar = ("bounds",)
    default_frontier_keys: ClassVar = SIDES
    only_adds_up_history: ClassVar = True
    by_action_keys: ClassVar = ("of", "over", *SIDES)

    average: bool = False
    min: values.Bound | None = None
    max: values.Bound | None = None
    bounds: TableSource | None = None
    over: values.Quantity | None = None
    of_sent: bool = False
    confidence: values.Share | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = [*self._totals_faults(*SIDES), *self._share_faults(), *self._crossed_bounds()]
        faults.extend([*self._time_faults(), *self._confidence_faults()])
        if self.of_sent and self.time_key:
            faults.append(f"`of_sent` does not go with `{self.time_key}`; give a number")
        if self.over is not None and self.days:
            faults.append("`over` does not go with `days`; use `period`")
        if faults:
            raise ValueError("\n".join(faults))
        return self

    def _share_faults(self) -> Iterator[str]:
        needs_own_bound = self.bounds is None and not self.report_only
        has_shares = any(values.share(limit) is not None for limit in self._bounds())
        if self.min is None and self.max is None and needs_own_bound:
            yield "give `min`, `max` or `bounds`"
        if has_shares and not self._takes_shares:
            yield 'a share like "30%" applies only to counts; with `of`, give a number'
        if self.of_sent and (self.over is not None or self.average):
            yield "`of_sent` does not go with `over` or `average`"
        if self.of_sent and not has_shares and needs_own_bound:
            yield '`of_sent` needs a bound that is a percentage, like "10%"'

    def _confidence_faults(self) -> Iterator[str]:
        if self._confidence < _NO_RESERVE_CONFIDENCE:
            yield f'`confidence` is at least "50%", not {self.confidence!r}'
        if self.asks_for_a_reserve and (self.over is not None or self.of_sent):
            yield "`confidence` is for a sum or an average; a ratio or a share holds in expectation"

    @property
    def _confidence(self) -> float:
        return values.share(self.confidence) or _DEFAULT_CONFIDENCE

    @property
    def _takes_a_reserve(self) -> bool:
        """Whether the rule is of a form that leaves a reserve for predicted payments."""
        return self.over is None and not self.of_sent and not self.report_only

    @property
    def quantity_at_risk(self) -> Quantity | None:
        return self.of if self._takes_a_reserve else None

    @property
    def asks_for_a_reserve(self) -> bool:
        is_stated = self.confidence is not None and not self.report_only
        return is_stated and self._confidence > _NO_RESERVE_CONFIDENCE

    def _crossed_bounds(self) -> Iterator[str]:
        by_action = [side for side in (self.min, self.max) if isinstance(side, Mapping)]
        for action in dict.fromkeys(name for side in by_action for name in side) or [""]:
            low = values.bound_for(self.min, action)
            high = values.bound_for(self.max, action)
            if values.is_above(low, high):
                fault = f"`min` ({_as_written(low)}) is above `max` ({_as_written(high)})"
                yield f"{fault} for {action}" if action else fault

    @property
    def _takes_shares(self) -> bool:
        return (self.of == "count" and self.over is None) or self.of_sent

    def _bounds(self) -> Iterator[float | str | None]:
        """Yield every bound that `min` and `max` state, for all actions or for one."""
        for side in (self.min, self.max):
            yield from side.values() if isinstance(side, Mapping) else [side]

    def frontier_keys(self) -> list[str]:
        return [*super().frontier_keys(), "days", "confidence"]

    def quantities(self) -> list[Quantity]:
        return [self.of] if self.over is None else [self.of, self.over]

    def actions_read(self, actions: Actions) -> list[str]:
        return actions.names if self.of_sent else super().actions_read(actions)

    def counted_actions(self, actions: Actions) -> list[str]:
        return list(filter(self._has_amount_for, super().counted_actions(actions)))

    def _has_amount_for(self, action: str) -> bool:
        """Say whether an action can move the bounded value. In a ratio, `over` can move it too."""
        return not isinstance(self.of, Mapping) or action in self.of or self.over is not None

    def bound_columns(self) -> list[str]:
        return [limit for limit in self._bounds() if values.is_column(limit)]

    def counts_non_customers(self, actions: Actions) -> bool:
        return not self.where and not actions.split_per(self.per).of_customers

    def grid_requests(self, actions: Actions) -> list[GridRequest]:
        bound_columns = [name for name in self.bound_columns() if not actions.has_column(name)]
        columns = [*actions.split_per(self.per).of_customers, *bound_columns]
        return [GridRequest(columns, self.where, sums_per_cell=self._sums_per_cell(actions))]

    def bind(self, name: str, grids: list[Grid], context: BindingContext) -> VolumeConstraint:
        who = f"rule {name!r}"
        contacts = context.contacts(self)
        columns = contacts.split_per(self.per).of_customers
        segments = self._segments(name, columns, grids[0], context)
        divisor = divisors(segments, is_average=self.average and self.over is None)
        slots = self._slots(who, contacts, context.warnings)
        context.warnings.extend(uncounted_errors(self, who, contacts, slots.of_action))
        slots = self._split_into_periods(slots, contacts, who)

        bounds = self._read_bounds(name, segments, slots, grids[0], context)
        if not self.of_sent:
            bounds = bounds.with_shares_of(segments.size / divisor)
        if self.days:
            slots, origin = split_into_windows(slots, contacts, self.days, who)
            bounds = SegmentBounds(*(by_slot[..., origin] for by_slot in bounds))
        used = self._history_totals(who, contacts, segments, slots, grids[0], context)
        history_total = used.total / divisor[:, None]

        # The list may use what the history leaves of the bounds, less any reserve.
        slots = slots.without_history(len(contacts.names))
        left = bounds_left(bounds.limit, history_total) if used.rows else bounds.limit
        reserve = self._reserve(name, slots, divisor, context)
        constraint = VolumeConstraint(
            name=name,
            rule=self,
            sums=self._sums(who, segments, slots, context),
            slots=slots,
            divisor=divisor,
            written=bounds.limit,
            is_share=bounds.is_share,
            history_total=history_total,
            history_rows=used.rows,
            limit=left if reserve is None else reserve.tightened(left),
            reserve=reserve,
            is_average=self.average,
            is_ratio=self.over is not None,
            of_sent=self.of_sent,
            has_windows=bool(self.days),
            has_bounds_table=self.bounds is not None,
        )
        constraint.refuse_crossed_bounds()
        _refuse_crossed_reserves(constraint)
        context.warnings.extend(self._warnings(constraint, is_per_id=context.id in columns))
        if context.actions.is_fresh_solve and not self.report_only:
            context.warnings.extend(self._ineffective_bound_errors(constraint, context.actions))
        return constraint

    def _ineffective_bound_errors(
        self, constraint: VolumeConstraint, actions: Actions
    ) -> Iterator[DeferredError]:
        """Refuse the bounds that no list could break, whatever their values."""
        who = f"rule {constraint.name!r}"
        bounds = {"min": self.min, "max": self.max}
        yield from unused_entry_errors(who, bounds, actions, constraint.slots.of_action >= 0)
        counted = set(filter(None, constraint.slots.action))
        for key, by_action in bounds.items():
            named = sorted(counted & by_action.keys()) if isinstance(by_action, Mapping) else []
            if lacking := [name for name in named if not self._has_amount_for(name)]:
                yield DeferredError(
                    f"{who}: `{key}` has a bound for {short_list(map(repr, lacking))}, but `of` "
                    "has no amount for it, so its sum is always 0. Add the action to `of`, or "
                    f"take it out of `{key}`"
                )
        counts_all_together = self.actions is None and not actions.split_per(self.per).of_actions
        if self.of_sent and counts_all_together and constraint.is_share.any():
            yield DeferredError(
                f"{who}: with `of_sent`, it compares all that a segment is sent with itself, which "
                'is always 100%. Name some `actions`, or add "action" to `per`'
            )

    @classmethod
    def stored_bounds(cls, solved: SolvedRule) -> StoredBounds:
        return stored.stored_bounds(solved)

    @classmethod
    def stored_bans(cls, solved: SolvedRule, used_by_history: pl.Series | float) -> Bools | None:
        return stored.stored_bans(solved, used_by_history)

    def _reserve(
        self, name: str, slots: Slots, divisor: Floats, context: BindingContext
    ) -> Reserve | None:
        """Return the reserve for predicted payments, or None if the rule needs none."""
        risk = context.risks.get(name)
        if risk is None or self._confidence == _NO_RESERVE_CONFIDENCE or not self._takes_a_reserve:
            return None
        if risk.obstacle is not None:
            raise InputError(
                f"rule {name!r} counts predicted payments, but no reserve can be planned, as "
                f"{risk.obstacle}. {_PLAN_TO_EXPECTED}"
            )
        return Reserve.of(risk, self._confidence, slots, divisor) if risk.by_action else None

    def _read_bounds(
        self, name: str, segments: Segments, slots: Slots, grid: Grid, context: BindingContext
    ) -> SegmentBounds:
        self._refuse_too_many_totals(f"rule {name!r}", segments, slots)
        written = WrittenBounds(self.min, self.max, self.bounds, self.per, self._takes_shares)
        if self.period and not slots.when:  # No period has an action, so no bound holds.
            written = written._replace(min=None, max=None, table=None)
        planned = slots.without_history(len(context.actions.names))
        bounds = BoundsReader(name, segments, planned, grid, context).read(written)
        if self.days and np.isfinite(bounds.limit[MIN]).any():
            raise InputError(f"rule {name!r}: a `min` in `bounds` does not go with `days`")
        return bounds

    def _history_totals(
        self,
        who: str,
        contacts: Actions,
        segments: Segments,
        slots: Slots,
        grid: Grid,
        context: BindingContext,
    ) -> HistoryTotals:
        """Add up what the history has used of the rule in each segment and slot."""
        self._refuse_too_many_totals(who, segments, slots)
        if contacts.history is None or context.history is None:
            return HistoryTotals(np.zeros((len(segments), slots.slot_count)), rows=0)
        history = SegmentedHistory.of(context.history, segments, grid, self.where)
        is_covered = np.r_[np.zeros(len(contacts.names), bool), history.rows > 0]
        counted = is_covered & (slots.of_action >= 0)
        if self.over is not None and counted.any():
            raise InputError(
                f"{who} bounds a ratio, toward which the history cannot count; leave out "
                f"`{self.time_key}`, or bound each sum in a rule of its own"
            )
        amount = past_amounts(self.of, contacts, counted, who)
        return history.add_up(amount, types_by_amount_column(self.of, contacts, who), slots)

    def _sums(
        self, who: str, segments: Segments, slots: Slots, context: BindingContext
    ) -> list[Sum]:
        """Return the rule's own sum, followed by the sum that a ratio or a share refers to."""
        sum_of = context.quantities.sum_of
        sums = [sum_of(self.of, segments, slots, who)]
        if self.over is not None:
            sums.append(sum_of(self.over, segments, slots, who))
        if self.of_sent:
            everything = Slots(np.zeros(len(context.actions.names), int), [None], pl.DataFrame())
            sums.append(sum_of(self.of, segments, everything, who))
        return sums

    def _has_bound_from_data(self, slots: Slots) -> Bools:
        """Say for each slot whether a table or a column is to give it a bound."""
        by_side = [
            [values.is_column(values.bound_for(side, action or "")) for action in slots.action]
            for side in (self.min, self.max)
        ]
        return np.any(by_side, axis=0) | (self.bounds is not None)

    def _warnings(self, constraint: VolumeConstraint, is_per_id: bool) -> Iterator[str]:
        who = f"rule {constraint.name!r}"
        segments = constraint.segments
        slots = constraint.slots
        if self.over is not None and self.of == self.over:
            yield DeferredError(
                f"{who} divides a quantity by itself, so the ratio is always 1: `over` covers the "
                "same actions as `of`. For a share of all that is sent, write a percentage like "
                '"30%" with `of_sent = true`, and no `over`'
            )
        if self.report_only:
            return
        if segments.size.any() and (
            unlimited := _unbounded_phrase(constraint, self._has_bound_from_data(slots))
        ):
            source = "`bounds`" if self.bounds is not None else f"{self.bound_columns()[0]!r}"
            yield DeferredError(
                f"{who}: {source} gives no bound for {unlimited}, which would be unlimited. Give "
                "each a bound, give the rule a `min` or `max` to fall back on, or leave them out "
                "with `where` or `actions`"
            )
        are_tiny = len(segments) >= _MANY_SEGMENTS and segments.size.mean() <= _FEW_CUSTOMERS
        if is_per_id or are_tiny:
            yield (
                f"{who} has {formatting.counted(len(segments), 'segment')} of a few customers at "
                "most, which is slow, and leaves a policy free to split them; "
                f"{CONTACT_RULE_ADVICE}"
            )


def _refuse_crossed_reserves(constraint: VolumeConstraint) -> None:
    reserve = constraint.reserve
    if reserve is not None and (constraint.limit[MIN] > constraint.limit[MAX]).any():
        raise InputError(
            f"rule {constraint.name!r}: `min` and `max` are too close for predicted payments to "
            f"stay between them with a chance of {formatting.percent(reserve.confidence, 4)}; "
            f"widen them. {_PLAN_TO_EXPECTED}"
        )


def _as_written(limit: float | str | None) -> str:
    return limit if isinstance(limit, str) else f"{limit:,.10g}"


def _unbounded_phrase(constraint: VolumeConstraint, is_expected: Bools) -> str | None:
    """Name the segments with no bound on either side, in the slots where one `is_expected`."""
    segments = constraint.segments
    unlimited = np.argwhere(np.isinf(constraint.limit).all(axis=0) & is_expected).tolist()
    if not unlimited:
        return None
    names = []
    for segment, slot in unlimited[:_MOST_NAMED]:
        parts = [segments.name(segment) if segments.has_labels else "", constraint.slots.name(slot)]
        names.append(", ".join(filter(None, parts)))
    listed = "; ".join(names) or "everyone"
    if len(unlimited) > _MOST_NAMED:
        return f"{listed} and {len(unlimited) - _MOST_NAMED:,} more"
    return listed
