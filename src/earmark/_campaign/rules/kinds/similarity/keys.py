"""The keys of a similarity rule, and binding them to the data."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from earmark._campaign.data.actions.actions import Actions, Slots
from earmark._campaign.data.customers.grids import Grid, GridRequest
from earmark._campaign.data.customers.segments import Segments, refuse_blank_cells
from earmark._campaign.rules import values
from earmark._campaign.rules.binding.ineffective import unused_entry_errors
from earmark._campaign.rules.kinds.similarity.constraint import SimilarityConstraint
from earmark._campaign.rules.kinds.similarity.pairing import Pairing, RatioLevel
from earmark._campaign.rules.kinds.similarity.pairs_table import read_comparisons
from earmark._campaign.rules.kinds.similarity.stored import stored_band
from earmark._campaign.rules.rule import BindingContext
from earmark._campaign.rules.stored_records import SolvedRule, StoredBounds
from earmark._campaign.rules.totals import TotalsRule, divisors
from earmark._io.labels.text import rank_rows
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.diagnostics import DeferredError, NoMatchError
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list

# More segments than this, with one customer each, show that `between` names a column of ids.
_MOST_IDS_COMPARED = 1000
# Under a larger ratio, one side of a comparison is lost in the rounding error of the other.
_MAX_RATIO = 1e9


class Similarity(TotalsRule):
    """For pairs of segments: `value(a) <= ratio * value(b) + gap`.

    Args:
        between: The column whose segments are compared.
        ratio: A number, or a dict by action. Default 1.
        gap: A number, or a dict by action. Default 0.
        ratio_within: Columns that are constant within a segment, each with a tighter ratio.
        pairs: "all"; "ascending", for a before b with numbers in their order; or a table with
            `a` and `b`.
        average: Divide each sum by the segment's customers. Default true.
        name: For outputs and messages.
        of: The quantity to sum; by default the count.
        actions: Count only these: a list of names, or a selector on the catalog.
        where: Cover only these customers: a column and a test for each.
        may_be_empty: Allow `where` and selectors to match nothing, or name absent labels.
        per: Pair only segments with the same labels. With "action" or a catalog column, the rule
            holds for each action or each group of actions.
        penalty: Makes the rule soft: the cost of each unit missed, in each pair.
        report_only: Measure the rule and let it decide nothing.
    """

    kind: ClassVar = "similarity"
    table_keys: ClassVar = ("pairs",)
    table_words: ClassVar = ("all", "ascending")
    by_action_keys: ClassVar = ("of", "ratio", "gap")
    column_keys: ClassVar = ("per", "where", "ratio_within")
    default_frontier_keys: ClassVar = ("ratio", "gap")

    between: str
    average: bool = True
    ratio: values.Ratio = 1.0
    gap: values.Gap = 0.0
    ratio_within: Mapping[str, values.NotNegative] = {}
    pairs: values.Pairs = "all"

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = list(self._totals_faults("ratio", "gap"))
        if self.between in self.per:
            faults.append(f"{self.between!r} is in both `per` and `between`: nothing is compared")
        if faults:
            raise ValueError("\n".join(faults))
        return self

    def frontier_keys(self) -> list[str]:
        levels = [f"ratio_within.{column}" for column in self.ratio_within]
        return [*super().frontier_keys(), *levels]

    def grouping_columns(self) -> list[str]:
        return [*self.per, self.between, *self.ratio_within]

    def grid_requests(self, actions: Actions) -> list[GridRequest]:
        columns = [*actions.split_per(self.per).of_customers, self.between, *self.ratio_within]
        slots = self._sums_per_cell(actions)
        return [
            GridRequest(columns, self.where, sums_per_cell=slots, compared_columns=[self.between])
        ]

    def bind(self, name: str, grids: list[Grid], context: BindingContext) -> SimilarityConstraint:
        who = f"rule {name!r}"
        [grid] = grids
        per = context.actions.split_per(self.per).of_customers
        segments = self._segments(name, [*per, self.between], grid, context)
        is_ascending = isinstance(self.pairs, str) and self.pairs == "ascending"
        if is_ascending and segments.has_labels:
            segments = segments.in_natural_order(self.between)
        slots = self._slots(who, context.actions, context.warnings)
        self._refuse_too_many_totals(who, segments, slots)
        total = context.quantities.sum_of(self.of, segments, slots, who)
        self._refuse_ids(who, segments, context)
        context.warnings.extend(self._ineffective_key_errors(who, slots, context.actions))

        family = np.zeros(len(segments), int)
        if per and segments.has_labels:
            family = rank_rows(segments.labels[per])
        pairing = Pairing(
            family=family,
            within=[
                RatioLevel(_groups(who, column, per, segments, grid, context), ratio)
                for column, ratio in self.ratio_within.items()
            ],
            ratio=_by_slot(self.ratio, 1.0, slots, who, context),
            gap=_by_slot(self.gap, 0.0, slots, who, context),
            ascending=is_ascending,
        )
        constraint = SimilarityConstraint(
            name=name,
            rule=self,
            sums=[total],
            slots=slots,
            divisor=divisors(segments, is_average=self.average),
            is_average=self.average,
            pairing=pairing,
        )
        if not segments.has_labels:  # The rule covers nobody.
            return constraint
        if isinstance(self.pairs, str):
            ratios = np.r_[pairing.ratio, list(self.ratio_within.values())]
            context.warnings.extend(self._huge_ratio_errors(who, ratios))
            context.warnings.extend(self._warnings(who, constraint))
            return constraint
        listed = read_comparisons(self.pairs, constraint, grid, context)
        context.warnings.extend(self._huge_ratio_errors(who, listed.ratio))
        if not len(listed.a) and (slots.of_action >= 0).any():
            context.warnings.append(
                NoMatchError(
                    f"{who} compares nothing: `pairs` lists no two segments and action that the "
                    "rule covers. Check that table, `where` and `actions`"
                )
            )
        return replace(constraint, pairing=replace(pairing, listed=listed))

    @classmethod
    def stored_bounds(cls, solved: SolvedRule) -> StoredBounds:
        return stored_band(solved)

    def _ineffective_key_errors(
        self, who: str, slots: Slots, actions: Actions
    ) -> Iterator[DeferredError]:
        if self.report_only:
            return
        keys = {"ratio": self.ratio, "gap": self.gap}
        yield from unused_entry_errors(who, keys, actions, slots.of_action >= 0)
        if self.between in self.ratio_within:
            yield DeferredError(
                f"{who}: `ratio_within` names {self.between!r}, on which no two compared segments "
                "agree, so that ratio would be ignored. Name a coarser column, or use `ratio`"
            )

    def _huge_ratio_errors(self, who: str, ratios: Floats) -> Iterator[DeferredError]:
        if (largest := ratios.max(initial=0.0)) > _MAX_RATIO and not self.report_only:
            yield DeferredError(
                f"{who}: a ratio of {largest:g} compares an amount with over {_MAX_RATIO:,.0f} "
                "times the typical one, and such sums lose their digits. Use a smaller ratio; or "
                "leave those segments uncompared, with `per`, `actions` or `pairs`"
            )

    def _refuse_ids(self, who: str, segments: Segments, context: BindingContext) -> None:
        are_ids = self.between == context.id or segments.size.max() == 1
        if are_ids and len(segments) > _MOST_IDS_COMPARED:
            raise InputError(
                f"{who}: `between` = {self.between!r} has {len(segments):,} labels with one "
                "customer each; name a column of segments, not of ids"
            )

    def _warnings(self, who: str, constraint: SimilarityConstraint) -> Iterator[str]:
        pairing = constraint.pairing
        if pairing.largest_family < 2 and not self.may_be_empty:
            yield f"{who} compares nothing: {self.between!r} has one label there"

        by_action = [key for key in (self.ratio, self.gap) if isinstance(key, Mapping)]
        must_be_equal = (pairing.ratio == 1) & (pairing.gap == 0)
        left_out = [
            action
            for action, is_equal in zip(constraint.slots.action, must_be_equal, strict=True)
            if is_equal and not any(action in key for key in by_action)
        ]
        if by_action and left_out and not self.report_only:
            yield DeferredError(
                f"{who} gives no ratio or gap for {short_list(map(repr, left_out))}, which would "
                "have to be equal in all segments. If that is meant, give them a ratio of 1; to "
                "leave them free, list the other actions in `actions`"
            )


def _by_slot(
    key: float | Mapping[str, float],
    default: float,
    slots: Slots,
    who: str,
    context: BindingContext,
) -> Floats:
    """Return a key's value for each slot, or the `default` where its table lacks the action."""
    if not isinstance(key, Mapping):
        return np.full(slots.slot_count, key)
    context.actions.require(key, who)
    return np.array([key.get(action or "", default) for action in slots.action])


def _groups(
    who: str, column: str, per: list[str], segments: Segments, grid: Grid, context: BindingContext
) -> Ints:
    """Number the segments, so that those which agree on a `ratio_within` column share a number."""
    is_blank = grid.labels[column].is_null().to_numpy() & (segments.of_cell >= 0)
    refuse_blank_cells(who, column, is_blank, grid, context.customers)
    by_cell = rank_rows(grid.labels[list(dict.fromkeys([*per, column]))].fill_null(""))
    return segments.value_by_segment(by_cell, f"{who}: `ratio_within` column {column!r}")
