"""From a policy to the best list of whole customers that can be found, and a bound on any list."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from earmark._base.arrays import Array, dot, owners
from earmark._base.control import Control
from earmark._base.hashing import fractions, mix_all
from earmark._base.tolerances import BEST_LIST, DUST
from earmark._campaign.compile import Compiled
from earmark._engine.spread import Spread
from earmark._problem import sweep
from earmark._problem.shard import Choice, Shard
from earmark._rounding import repair, targets
from earmark._rounding.candidates import gather, kinds_of_move
from earmark._rounding.draw import draw
from earmark._rounding.exact import solve_exactly
from earmark._rounding.search import search
from earmark._rounding.targets import Target
from earmark._solvers.default import exchange
from earmark._verify.audit import Audit, audit

_SMALL_LOSS = 3e-6  # of the value: the search stops there
_LOSS_WORTH_A_SOLVE = 3e-4
_LOSS_BEYOND_CANDIDATES = 5e-3  # a target that costs more is solved for at once
_EXACT_PAIRS = 5000  # the largest campaign that goes to the MIP solver whole
_EXACT_PAIRS_TO_RESCUE = 20_000
_FIRST_MOVES, _MOST_MOVES = 15_000, 2_000_000
_LEAST_WORK, _WORK_PER_PAIR = 300_000_000, 1500


@dataclass(frozen=True)
class Assignment:
    choices: Spread[Choice]
    audit: Audit
    bound: float | None = None  # on any list's profit; -inf if it is proven that there is none
    is_fallback: bool = False  # it is the empty list, for want of any other

    @property
    def keeps_rules(self) -> bool:
        return self.audit.max_violation == 0

    @property
    def rank(self) -> tuple[float, float]:
        return -self.audit.max_violation, self.audit.value


def assign(
    compiled: Compiled,
    policy: Spread[Choice],
    prices: Array,
    checked: Audit,
    bound: float | None,
    control: Control,
) -> Assignment:
    """`checked` is the policy's audit. A stop returns the best list so far."""
    with control.finishing():
        rounding = _Rounding(compiled, policy, prices, checked, bound, control)
    control.last(rounding.attempts())
    return rounding.result()


class _Rounding:
    def __init__(
        self,
        compiled: Compiled,
        policy: Spread[Choice],
        prices: Array,
        checked: Audit,
        bound: float | None,
        control: Control,
    ) -> None:
        self.dataset, self.control, problem = compiled.dataset, control, compiled.customers
        groups, self.scale = self.dataset.groups, 1 / problem.gain
        self.drawn = draw(problem.shards, policy, groups.grid if groups else None)
        self.held = self.drawn
        self.found: Assignment | None = None
        self.size = max(abs(checked.value), problem.least_profit * self.scale)
        self.bound = np.inf if bound is None or groups else bound
        if groups:  # stay near the random draw, and look at no one's profit
            stand_ins = problem.shards.keep(_attachment, self.drawn, policy)
            problem = replace(problem, shards=stand_ins, gain=1.0, least_profit=1.0)
            prices = problem.rows.deterrent
        self.problem, self.policy, self.fine = problem, policy, checked.fine
        self.free = targets.with_whole_bounds(problem.rows, prices, problem.whole)
        self.bound -= self.scale * dot(prices, problem.rows.limit - self.free.rows.limit)

    @property
    def best(self) -> Assignment:
        """The draw is checked only when it is asked for, as a repair nearly always replaces it."""
        if self.found is None:
            with self.control.finishing():
                self.found = self.checked(self.drawn)
        return self.found

    @property
    def worth_a_solve(self) -> float:
        """A loss, in the problem's units."""
        return _LOSS_WORTH_A_SOLVE * self.size / self.scale

    def attempts(self) -> Iterator[None]:
        """Ever dearer ways to a list, until one is known to be good enough."""
        self.control.say("rounding to whole customers")
        problem, rows = self.problem, self.free.rows
        totals = problem.totals(
            problem.shards.total(sweep.sums_of, self.drawn, problem.places).by_place
        )
        hopeless = np.any((rows.missed(totals) > DUST * rows.size(totals)) & rows.hard)
        for attempt in (self.near_the_policy, self.in_whole_numbers, self.empty):
            if (self.found or not hopeless) and self.is_within(BEST_LIST):
                return
            yield attempt()

    def result(self) -> Assignment:
        if self.best.keeps_rules:
            self.bound = max(self.bound, self.best.audit.value) if self.bound > -np.inf else np.inf
        return replace(self.best, bound=None if self.bound == np.inf else self.bound)

    def is_within(self, share: float) -> bool:
        found = self.best.audit
        short = found.fine - self.fine if self.dataset.groups else self.bound - found.value
        return self.best.keeps_rules and short <= share * self.size

    def checked(self, held: Spread[Array]) -> Assignment:
        choices = held.keep(Choice)
        return Assignment(choices, audit(self.dataset, choices, is_list=True))

    def offer(self, held: Spread[Array]) -> bool:
        """Keep a list if it is the best so far. Return whether it keeps the rules."""
        found = self.checked(held)
        if (self.found is None and found.keeps_rules) or found.rank > self.best.rank:
            self.found, self.held = found, held
        return found.keeps_rules

    def near_the_policy(self) -> None:
        """With the chains' ceilings fixed, which leaves a quick LP; failing that, free."""
        problem, free = self.problem, self.free
        totals = problem.totals(
            problem.shards.total(sweep.sums_of, self.policy, problem.places).by_place
        )
        given = (problem.rows, free.prices, problem.whole, np.nan_to_num(totals))
        fixed = self.control.run(lambda: targets.with_fixed_ceilings(*given, self.worth_a_solve))
        if fixed and fixed.impossible:
            self.bound = -np.inf
            self.aim_at(fixed, tries=1)
            return
        found = fixed is not None and self.aim_at(fixed, tries=3)
        if not found and (fixed is None or fixed.rows.chained < free.rows.chained):
            self.aim_at(free, tries=3)

    def aim_at(self, target: Target, tries: int) -> bool:
        """Move candidates until the target's rows hold, with a wider search on each try."""
        problem, held, solved = replace(self.problem, rows=target.rows), self.drawn, tries == 1
        kinds, enough = kinds_of_move(problem), _SMALL_LOSS * self.size / self.scale
        depth, work = (
            max(3, _FIRST_MOVES // kinds),
            _LEAST_WORK + _WORK_PER_PAIR * min(problem.pairs, 10**6),
        )
        distant = target.loss * self.scale > _LOSS_BEYOND_CANDIDATES * self.size
        if distant and not solved and not self.dataset.groups and (start := self.afresh(target)):
            (held, target), solved = start, True
        while tries:
            pooled = gather(problem, held, target.prices, depth)
            relaxed = repair.relax(pooled.pools, target, self.control, problem.shards.engine)
            if not solved and self.needs_more(target, pooled.pools.value(relaxed.shares), relaxed):
                solved = True
                if start := self.afresh(target):
                    held, target = start
                    continue
                tries = 1
            gauges = repair.gauges(
                target, pooled.pools.totals(relaxed.shares), relaxed.prices, problem.whole
            )
            shares = search(
                pooled.pools,
                relaxed.shares,
                gauges,
                1.0 if self.dataset.groups else enough,
                work,
                self.control,
            )
            if self.offer(held := pooled.choices(held, shares).keep(_held)):
                return True
            target, tries = target.widened(pooled.pools.totals(shares)), tries - 1
            depth *= 3 if 3 * kinds * depth <= _MOST_MOVES else 1
        return False

    def afresh(self, target: Target) -> tuple[Spread[Array], Target] | None:
        """A draw from the best policy under the target's rows, and the target at its prices."""
        found = exchange.solve(replace(self.problem, rows=target.inner), 1e-6, self.control)
        if found.policy is None or found.prices is None:
            return None
        return draw(self.problem.shards, found.policy, None), replace(target, prices=found.prices)

    def needs_more(self, target: Target, value: float, relaxed: repair.Relaxed) -> bool:
        """Whether the target lies so far from the policy that the candidates do it no justice."""
        if not relaxed.reached or self.dataset.groups:
            return not relaxed.reached
        worth = self.worth_a_solve
        if self.bound / self.scale - value <= worth or not self.problem.rows.hard.all():
            return False
        return (
            sweep.bound(replace(self.problem, rows=target.inner), relaxed.prices) - value
            > 3 * worth
        )

    def in_whole_numbers(self) -> None:
        problem, kept = replace(self.problem, rows=self.free.rows), self.best.keeps_rules
        small = problem.pairs <= _EXACT_PAIRS and not self.dataset.groups
        rescue = not kept and problem.pairs <= _EXACT_PAIRS_TO_RESCUE
        if (small or rescue) and self.bound > -np.inf and len(problem.rows) <= 10 * _EXACT_PAIRS:
            found = solve_exactly(
                problem, self.held if kept else None, bool(self.dataset.groups), self.control
            )
            if found.held is not None:
                self.offer(found.held)
            if not self.dataset.groups or found.bound == -np.inf:
                self.bound = min(self.bound, self.scale * found.bound)

    def empty(self) -> None:
        losing = self.best.audit.value < 0 and not self.dataset.groups
        if self.bound > -np.inf and (losing or not self.best.keeps_rules):
            before = self.best
            if self.offer(self.drawn.keep(np.zeros_like)):
                self.found = replace(self.best, is_fallback=self.best is not before)
            else:
                self.found = before


def _held(choice: Choice) -> Array:
    return choice.held


def _attachment(shard: Shard, held: Array, policy: Choice) -> Shard:
    """Stand-in profits: a change costs a little within the policy's mix, and a lot outside it."""
    x, noise = (
        policy.probabilities(),
        fractions(mix_all(shard.key[owners(shard.start)], shard.option)),
    )
    certain = (x < DUST) | (x > 1 - DUST)
    return shard._replace(
        profit=(2.0 * held - 1.0) * np.where(certain, 10.0, 0.1) * (1 + 0.1 * noise)
    )
