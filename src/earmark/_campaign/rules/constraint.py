"""The interface of a rule that has been bound to the data, and the result of rechecking it.

A constraint gives the solver its rows or its rules on plans. It also rechecks an answer, by code
that is independent of those, and it supplies the report's sentences about the rule.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np

from earmark._campaign.data.actions.locks import Locks
from earmark._campaign.data.customers.conditions import Condition, describe_conditions
from earmark._campaign.data.customers.segments import Segments
from earmark._campaign.data.pairs.plan_rules import PlanRule
from earmark._campaign.data.pairs.sums import ChosenPairs, Sum
from earmark._campaign.rules.report_records import (
    AllowedRanges,
    Budget,
    Coverage,
    Loosening,
    Remedy,
    ReserveSize,
    RuleRows,
    WorstMiss,
)
from earmark._campaign.rules.solver_records import LagrangianTerm, RowBlock, RowPrices, TotalsLookup
from earmark._runtime.arrays import Bools, Floats, Ints

# Each kind of rule has its own types for a tally and for prices. Other code only passes them on.
# A tally is a named tuple about one shard. The tallies of all shards are added field by field.
RuleTally = Any
# A rule's prices are the shadow prices of its rows, in terms of the rule as it was written.
RulePrices = Any
PricesByRule = dict[str, RulePrices]


Role = Literal["hard", "soft", "report only"]


class WrittenRule(Protocol):
    """The members of a `Rule` that any of its constraints exposes. `Rule` documents them."""

    @property
    def role(self) -> Role: ...

    @property
    def where(self) -> Mapping[str, Condition]: ...

    @property
    def history_days(self) -> int: ...

    @property
    def reads_days(self) -> bool: ...


class LaunchResults(NamedTuple):
    """What a policy or a list does with each launch of one rule, as segments x slots.

    Attributes:
        sent: The number of actions sent.
        profit: The profit of those actions, before the setup cost.
    """

    sent: Floats
    profit: Floats


@dataclass(frozen=True)
class RuleCheck:
    """The result of rechecking one rule under one policy or list.

    Attributes:
        missed: By how much each row of the rule is missed. It is 0 where rounding error explains
            the miss.
        scale: The size against which each miss is measured: that of the row's bound or of its terms
            or, where those are 0, the smallest amount.
        penalty_paid: What a soft rule charges for its misses.
        setup_paid: What the rule's launches cost to set up.
    """

    missed: Floats
    scale: Floats
    penalty_paid: float
    setup_paid: float = field(default=0.0, kw_only=True)

    @property
    def is_broken(self) -> Bools:
        return self.missed > 0

    @property
    def broken_customers(self) -> Ints:
        """The table rows of the customers for whom a rule that `names_customers` is broken."""
        return np.empty(0, int)

    @property
    def launch_results(self) -> LaunchResults | None:
        """What each launch sends and earns, for a constraint that has a `launch_set`."""
        return None

    @property
    def violation(self) -> float:
        """The largest miss relative to its scale. A NaN counts as infinite."""
        return float(np.nan_to_num(np.max(self.missed / self.scale, initial=0.0), nan=np.inf))


class LaunchSet(Protocol):
    """Yes-or-no decisions that a rule adds: a launch for each segment and slot, in that order.

    A launch that is not chosen sends nothing.
    """

    @property
    def name(self) -> str:
        """The rule's name."""

    @property
    def sums(self) -> list[Sum]:
        """One sum, which counts what each launch sends."""

    @property
    def segments(self) -> Segments:
        """The segments of customers, each of which has its own launches."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of segments and slots."""

    @property
    def cost(self) -> Floats:
        """Each launch's setup cost, as segments x slots."""

    @property
    def min_sent(self) -> Floats:
        """The least that each launch sends if it is chosen, as segments x slots."""

    @property
    def at_most(self) -> int | None:
        """How many launches may be chosen."""

    @property
    def launch_labels(self) -> list[str]:
        """Each launch's label, such as "letter", "mail" or "route 7 / letter"."""

    @property
    def slot_by_option(self) -> Ints:
        """The slots that each option needs, as layers x options, with -1 for none.

        A bundle has a layer for each of its actions.
        """

    def minima(self, launched: Bools | bool = True, penalty: float | None = None) -> "Constraint":
        """Return a constraint that makes each launch in `launched` send its `min_sent`.

        With a `penalty`, that constraint is soft.
        """


@dataclass(frozen=True)
class Constraint:
    """A rule that is bound to the data.

    A constraint on totals has `rows`, and a constraint within a unit has `plan_rules`.

    Attributes:
        name: The rule's name in outputs and messages.
        rule: The rule as it was written.
        sums: The sums that the constraint reads. The shards hold the amounts for them.
    """

    name: str
    rule: WrittenRule
    sums: list[Sum] = field(repr=False)

    @property
    def is_hard(self) -> bool:
        return self.rule.role == "hard"

    @property
    def is_enforced(self) -> bool:
        """Whether the rule is hard or soft, and so can change the list."""
        return self.rule.role != "report only"

    @property
    def penalty(self) -> float | None:
        """What a soft rule charges for each unit missed. It is None for any other rule."""
        return None

    @property
    def segments(self) -> Segments | None:
        """The segments for which the solver keeps totals, or None for a rule within a unit."""
        return None

    @property
    def where_phrase(self) -> str:
        """A phrase such as " where state is MA or CT". It is empty if the rule covers everyone."""
        return f" where {describe_conditions(self.rule.where)}" if self.rule.where else ""

    @property
    def coverage(self) -> Coverage:
        raise NotImplementedError

    @property
    def names_customers(self) -> bool:
        """Whether the rule is about named customers.

        In a clash, such a rule is relaxed last, and `broken_customers_phrase` says for whom it
        fails.
        """
        return False

    @property
    def compares_segments(self) -> bool:
        """Whether the rule is about fairness between its segments, which the report shows first."""
        return False

    # The solver uses the members below.

    @property
    def limits(self) -> Floats | None:
        """The bounds on the rule's totals, as sides x segments x slots.

        This is None unless the rule's rows are exactly those bounds. If they are, the rule's prices
        have the same shape.
        """
        return None

    def with_limits(self, limits: Floats) -> Self:
        """Return a copy with other `limits`."""
        raise NotImplementedError

    @property
    def launch_set(self) -> LaunchSet | None:
        """The yes-or-no decisions that the rule adds to the problem, if any."""
        return None

    @property
    def enforced_locks(self) -> Locks | None:
        """The pairs that the rule gives or withholds whatever they earn, if any."""
        return None

    def on_sample(self, row_ids: Ints, weight: float) -> Self:
        """Return the constraint for a sample in which each customer stands for `weight`."""
        if self.segments is None:
            return self
        sums = [
            replace(total, terms=total.terms._replace(factor=weight * total.terms.factor))
            for total in self.sums
        ]
        return replace(self, sums=sums)

    def rows(self, totals: TotalsLookup) -> Iterable[RowBlock]:
        """Yield the rule's rows of the linear program."""
        return ()

    def plan_rules(self) -> list[PlanRule]:
        """Return the rule's limits on the plan of each unit."""
        return []

    def prices(self, rows: RowPrices, totals: TotalsLookup) -> RulePrices:
        """Convert the prices of the rule's rows into prices in terms of the rule as written."""
        return None

    # The verifier uses the members below.

    def tally(self, chosen: ChosenPairs) -> RuleTally:
        """Add up what one shard is sent, as far as `check` needs it."""
        raise NotImplementedError

    def check(self, tally: RuleTally, noise: float, smallest: Floats) -> RuleCheck:
        """Check the rule against the tally of all shards.

        `noise` is the relative rounding error that is allowed. `smallest` has the smallest amount
        in each of the shards' amount rows.
        """
        raise NotImplementedError

    def lagrangian_term(self, prices: RulePrices) -> LagrangianTerm:
        """Return the rule's term in the Lagrangian at these prices."""
        return LagrangianTerm(sum_prices=[], constants=np.empty(0))

    # The report uses the members below. A parameter of type `Any` takes a result of `check`.

    @property
    def reported_sums(self) -> dict[str, Sum]:
        """The sums that get a column in actions.csv, by the column's name."""
        return {}

    @property
    def budget(self) -> Budget | None:
        """The rule as a budget, if it caps the sum of an amount."""
        return None

    @property
    def reserve_size(self) -> ReserveSize | None:
        """The reserve that the rule leaves for predicted payments, if any."""
        return None

    def report_rows(self, policy: Any, assigned: Any, prices: RulePrices) -> RuleRows:
        """Return the rule's rows of rules.csv, given its checks under the policy and the list."""
        raise NotImplementedError

    def worst_miss(self, check: Any) -> WorstMiss:
        """Say where a broken rule is missed most."""
        raise NotImplementedError

    def loosening(self, item: int, versus: str | None, raising: bool) -> Loosening:
        """Describe a step that loosens a row of `report_rows` which has a price.

        `item` and `versus` come from that row. `raising` says that a higher bound is looser.
        """
        raise NotImplementedError

    def unpriced_sentence(self, assigned: Any) -> str | None:
        """Return the report's sentence for a rule with no price, or None for the usual one."""
        return None

    def demand_phrase(self, prices: RulePrices) -> str:
        """Say what the rule demands in a clash, such as "allows at most 20 email".

        `prices` are its weights in the Farkas ray, which show the bounds that matter.
        """
        raise NotImplementedError

    def broken_customers_phrase(self, check: Any) -> str:
        """Count and name the customers for whom a rule that `names_customers` is broken."""
        raise NotImplementedError

    def remedies(self, check: Any) -> Iterator[Remedy]:
        """Yield a change for each bound that the checked policy breaks, so that it would hold."""
        return iter(())

    def bands(self, assigned: Any) -> list[AllowedRanges]:
        """Return what the report draws of the range that the rule allows each segment."""
        return []
