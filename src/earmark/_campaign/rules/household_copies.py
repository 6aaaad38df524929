"""Group the chosen pairs by household and plan, so that rules within a unit can be rechecked."""

import numpy as np

from earmark._campaign.data.pairs.plan_rules import History, PastContacts, Scope
from earmark._campaign.data.pairs.sums import ChosenPairs
from earmark._runtime.arrays import (
    Ints,
    equal_runs_indptr,
    indptr_to_row_ids,
    lengths_to_indptr,
    take_ragged,
)

# A plan's number and a household's are packed into one integer. The household takes these bits.
_SCOPE_BITS = 32


class HouseholdCopies:
    """The households of one shard, with a copy of a household for each plan that it may get.

    A customer who shares the rule with nobody counts as a household of one. The chosen pairs have
    the matching copies of the customers.

    Attributes:
        count: The number of household copies.
        of_row: The household copy of each chosen pair, or -1 if the rule does not cover its
            customer.
        one_copy: The copy of one covered member in each household copy, or -1 if there is none.
    """

    def __init__(self, scope: Scope, chosen: ChosenPairs) -> None:
        self._chosen = chosen
        copies = chosen.copies
        scope_of_copy = scope.group_numbers(chosen.shard.cells)[copies.customer].astype(np.int64)
        number = np.arange(len(scope_of_copy))
        if scope.is_shared:
            plan_and_scope = copies.plan << _SCOPE_BITS | (scope_of_copy + 1)
            # The copies are in order of plan already, which a stable sort makes use of.
            order = np.argsort(plan_and_scope, kind="stable")
            number[order] = indptr_to_row_ids(equal_runs_indptr(plan_and_scope[order]))
        self.count = int(number.max()) + 1

        is_covered = scope_of_copy >= 0
        self._of_copy = np.where(is_covered, number, -1)
        self.of_row = self._of_copy[copies.of_row]
        self.one_copy = np.full(self.count, -1)
        self.one_copy[number[is_covered]] = np.flatnonzero(is_covered)

    @property
    def one_member(self) -> Ints:
        """One covered customer of each household copy."""
        return self._chosen.copies.customer[self.one_copy]

    def of_past(self, history: History) -> tuple[Ints, PastContacts]:
        """Repeat each earlier contact for every household copy that its customer is in.

        Return the household copy of each repeated contact, and those contacts.
        """
        past = history.of_shard(self._chosen.shard)
        if not past.size:
            return np.empty(0, int), past
        customer = self._chosen.copies.customer
        by_customer = np.argsort(customer, kind="stable")
        indptr, copies = take_ragged(lengths_to_indptr(np.bincount(customer)), past.customer)
        household = self._of_copy[by_customer[copies]]
        contact = indptr_to_row_ids(indptr)
        return household[household >= 0], past.take(contact[household >= 0])

    def expected_count(self, households: Ints) -> float:
        """Count the distinct copies in `households`, each weighted by its plan's probability."""
        is_included = np.zeros(self.count, bool)
        is_included[households] = True
        return float(self._chosen.copies.share[self.one_copy[is_included]].sum())
