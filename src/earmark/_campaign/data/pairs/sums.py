"""Add up what a list or a policy gives, by segment and slot, in the user's units.

The verifier's checks of rules rest on these sums. They read a shard's amounts and cells, and never
its bins, so they are independent of the solver's totals. Rounding errors are carried along with
Knuth's two-sum (The Art of Computer Programming, volume 2, section 4.2.2).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from earmark._campaign.data.customers.segments import Segments
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._optimizer.problem.shard import COUNT, Choice, Shard
from earmark._runtime.arrays import Bools, Floats, Ints, indptr_to_row_ids, take_ragged
from earmark._runtime.jit import kernel

_VALUE, _ERROR, _GROSS = range(3)  # the kernel keeps these three numbers for each sum


class PlanCopies(NamedTuple):
    """`PlanCopies` list every whole plan that a policy may give to a unit.

    A *copy* is one member of the unit in one of those plans.
    """

    plan: Ints  # (copies,) the plan that the copy belongs to
    customer: Ints  # (copies,)
    share: Floats  # (copies,) the probability of that plan
    of_row: Ints  # (rows of `ChosenPairs`,) the copy that gets the pair


class ChosenPairs:
    """`ChosenPairs` have a row for each pair that is given with some probability.

    The first `certain_count` rows are the pairs that are given for certain.
    """

    def __init__(self, shard: Shard, choice: Choice) -> None:
        self.shard = shard
        self.choice = choice
        self.certain_count = certain = int(np.count_nonzero(choice.selected))
        rows = certain + len(choice.pair)
        pair = np.empty(rows + 1, np.int64)  # `_list_selected` needs one spare entry
        customer = np.empty(rows + 1, np.int64)
        _list_selected(shard.indptr, choice.selected.view(np.bool_), pair, customer)
        self.pair = pair[:rows]
        self.customer = customer[:rows]
        self.share = np.ones(rows)
        if rows > certain:
            self.pair[certain:] = choice.pair
            self.customer[certain:] = shard.customer_of(choice.pair)
            self.share[certain:] = np.repeat(choice.share, np.diff(choice.indptr))
        self.option = shard.option.take(self.pair)

    @cached_property
    def copies(self) -> PlanCopies:
        """Expand the choice into whole plans. The choice must come from a solve with plan rules.

        A unit that is split has one plan for each of its entries. Any other unit has one plan.
        """
        choice = self.choice
        unit_indptr = self.shard.unit_indptr
        is_whole = np.ones(self.shard.units, bool)
        is_whole[choice.unit] = False
        whole_count = int(is_whole.sum())
        unit_of_plan = np.r_[np.flatnonzero(is_whole), choice.unit]
        share_of_plan = np.r_[np.ones(whole_count), choice.share]
        first_copy, customer = take_ragged(unit_indptr, unit_of_plan)

        plan_of_whole = np.cumsum(is_whole) - 1
        unit_of_certain = indptr_to_row_ids(unit_indptr)[self.customer[: self.certain_count]]
        plan_of_row = np.r_[
            plan_of_whole[unit_of_certain], whole_count + indptr_to_row_ids(choice.indptr)
        ]
        of_row = first_copy[plan_of_row] + self.customer - unit_indptr[unit_of_plan[plan_of_row]]
        plan = indptr_to_row_ids(first_copy)
        return PlanCopies(plan, customer, share_of_plan[plan], of_row)


@dataclass(frozen=True)
class CompensatedSum:
    """A `CompensatedSum` is `value + error`, which has twice the digits of a float.

    Each array has the shape (segments, slots).
    """

    value: Floats
    error: Floats
    gross: Floats  # the sum of the terms' absolute values

    def __add__(self, other: "CompensatedSum") -> "CompensatedSum":
        value = self.value + other.value
        added = value - self.value  # Knuth's two-sum recovers what the addition dropped
        dropped = (self.value - (value - added)) + (other.value - added)
        return CompensatedSum(value, self.error + other.error + dropped, self.gross + other.gross)

    @property
    def total(self) -> Floats:
        return self.value + self.error


class SumTerms(NamedTuple):
    """`SumTerms` say what each option adds to which slots. A bundle has a term for each action."""

    indptr: Ints  # (options + 1,) each option's first term
    slot: Ints  # (terms,)
    amount_row: Ints  # (terms,) a row of `Shard.amounts`, or COUNT
    factor: Floats  # (terms,) the number that multiplies that amount

    @property
    def option(self) -> Ints:
        return indptr_to_row_ids(self.indptr)


@dataclass(frozen=True)
class Sum:
    """A `Sum` defines the total of one quantity in each segment and slot."""

    segments: Segments
    slot_count: int
    terms: SumTerms
    quantity: Quantity = "count"  # the quantity as the user wrote it
    # For each action, this holds the first slot that counts it, or -1.
    slot_of_action: Ints = field(default_factory=lambda: np.empty(0, int))

    def evaluate(self, chosen: ChosenPairs) -> CompensatedSum:
        """Add up the quantity over the chosen pairs of one shard."""
        shard = chosen.shard
        sums = np.zeros((len(self.segments), self.slot_count, 3))
        cell = shard.cells[self.segments.grid]
        rows = _ChosenRows(chosen.pair, chosen.customer, chosen.option, chosen.share)
        _add_rows(rows, shard.amounts, cell, self.segments.of_cell, self.terms, sums)
        return CompensatedSum(
            value=sums[..., _VALUE], error=sums[..., _ERROR], gross=sums[..., _GROSS]
        )

    def charge(
        self,
        shard: Shard,
        prices: Floats,
        net: Floats,
        sizes: Floats | None = None,
        gross: Floats | None = None,
    ) -> None:
        """Subtract from each pair's `net` the cost of its amounts at `prices` (segments, slots).

        If the `sizes` of those prices are given, also add the size of each charge to the pair's
        `gross`, from which the verifier finds the most that rounding can change.
        """
        if sizes is None or gross is None:
            sizes = prices
            gross = net[:0]
        segment = self.segments.of_cell[shard.cells[self.segments.grid]]
        by_slot = (np.ascontiguousarray(prices, float), np.ascontiguousarray(sizes, float))
        _charge(
            shard.indptr, shard.option, shard.amounts, segment, self.terms, *by_slot, net, gross
        )

    def smallest_amount(self, by_amount_row: Floats) -> float:
        """Return about the least that a customer adds, given each amount row's smallest."""
        with_count = np.r_[by_amount_row, 1.0]  # COUNT is -1, so it picks the last entry
        sizes = np.abs(self.terms.factor) * with_count[self.terms.amount_row]
        return float(sizes.min()) if len(sizes) else 1.0


class _ChosenRows(NamedTuple):
    """`_ChosenRows` are the arrays of `ChosenPairs`, in a form that a kernel can take."""

    pair: Ints
    customer: Ints
    option: Ints
    share: Floats


@kernel
def _list_selected(indptr: Ints, selected: Bools, pairs: Ints, customers: Ints) -> None:
    """List each selected pair and its customer.

    To avoid a branch, every pair is written, and the next one overwrites it unless it is selected.
    So `pairs` and `customers` need one entry more than there are selected pairs.
    """
    count = 0
    for customer in range(len(indptr) - 1):
        for pair in range(np.uint64(indptr[customer]), np.uint64(indptr[customer + 1])):
            pairs[np.uint64(count)] = pair
            customers[np.uint64(count)] = customer
            count += selected[pair]


@kernel
def _add_rows(
    rows: _ChosenRows,
    amounts: Floats,
    cell: Ints,
    segment_of_cell: Ints,
    terms: SumTerms,
    sums: Floats,
) -> None:
    for k in range(len(rows.pair)):
        signed_segment = segment_of_cell[np.uint64(cell[np.uint64(rows.customer[k])])]
        if signed_segment < 0:
            continue
        segment = np.uint64(signed_segment)  # Numba does not test an unsigned index for its sign
        option = np.uint64(rows.option[k])
        end_term = np.uint64(terms.indptr[option + np.uint64(1)])
        for term in range(np.uint64(terms.indptr[option]), end_term):
            amount = rows.share[k] * terms.factor[term]
            if terms.amount_row[term] != COUNT:
                amount *= amounts[terms.amount_row[term], rows.pair[k]]
            slot = np.uint64(terms.slot[term])
            before = sums[segment, slot, _VALUE]
            after = before + amount
            added = after - before  # this is the two-sum of `CompensatedSum`
            sums[segment, slot, _VALUE] = after
            sums[segment, slot, _ERROR] += (before - (after - added)) + (amount - added)
            sums[segment, slot, _GROSS] += abs(amount)


@kernel
def _charge(
    indptr: Ints,
    option_of_pair: Ints,
    amounts: Floats,
    segment_of_customer: Ints,
    terms: SumTerms,
    prices: Floats,
    sizes: Floats,
    net: Floats,
    gross: Floats,
) -> None:
    for customer, segment in enumerate(segment_of_customer):
        if segment < 0:
            continue
        for pair in range(np.uint64(indptr[customer]), np.uint64(indptr[customer + 1])):
            option = np.uint64(option_of_pair[pair])
            end_term = np.uint64(terms.indptr[option + np.uint64(1)])
            for term in range(np.uint64(terms.indptr[option]), end_term):
                row = terms.amount_row[term]
                amount = terms.factor[term] * (1.0 if row < 0 else amounts[row, pair])
                slot = np.uint64(terms.slot[term])
                net[pair] -= amount * prices[np.uint64(segment), slot]
                if len(gross):
                    gross[pair] += abs(amount) * sizes[np.uint64(segment), slot]
