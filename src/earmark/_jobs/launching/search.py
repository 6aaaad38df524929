"""The search over choices of launches. Each that it tries is solved as an ordinary campaign."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from earmark._base.arrays import Bools, Ints
from earmark._base.control import Control
from earmark._campaign.compile import Compiled, compile_problem
from earmark._campaign.launches import NO_LAUNCH, Launches, Layer, needed_launches
from earmark._jobs.launching.closed import with_closed_prices
from earmark._jobs.launching.master import Master, Promise
from earmark._jobs.optimum import Optimum
from earmark._jobs.stuck import stuck_units
from earmark._problem.shard import Shard
from earmark._rules.constraint import Prices
from earmark._solvers.solution import relative_gap
from earmark._verify.launch_cuts import LAST_TAKEN, NEXT_IN_LINE, Cut, Cutter

_MOST_FRACTIONAL_CUTS = 100
_FRACTIONAL_GAP = 1e-4  # at which cuts between whole choices have done what they can
_MOST_CUTS_BEFORE_A_SOLVE = 10
_SHARE_OF_THE_GAP = 0.1  # that a step of the search may leave for later ones
_WIDEST_MASTER_GAP = 1e-3
_MOST_STUCK = 20  # units of a shard, from which to learn at once


class Tried(NamedTuple):
    launched: Bools
    optimum: Optimum  # of the campaign under them, before the setup costs
    setup: float


class Search:
    def __init__(
        self, launches: Launches, solve: Callable[[Compiled], Optimum], control: Control
    ) -> None:
        self.launches = launches
        self.bound_of_untried = np.inf
        self._solve = solve
        self._control = control
        self._plans = launches.dataset.plans()
        self._master = Master(launches, control)
        self._least_size = launches.dataset.survey.least_profit
        self._size = self._least_size  # about that of the bound
        self._cutter: Cutter | None = None
        self._last: Tried | None = None  # until its cuts are made

    def tries(self, to_beat: Callable[[], float], tolerance: float) -> Iterator[Tried]:
        """The most promising choices, until no other can beat a value by the tolerance."""
        if self._cutter is None:
            self._start()
        while (launched := self._most_promising(to_beat(), tolerance)) is not None:
            self._last = self.solved(launched)
            yield self._last

    def solved(self, launched: Bools) -> Tried:
        compiled = compile_problem(self.launches.under(launched))
        return Tried(launched, self._solve(compiled), setup=float(self.launches.cost @ launched))

    def _start(self) -> None:
        """Cut at fractional points, which says most about all choices at once."""
        nothing = np.zeros(len(self.launches.cost), bool)
        self._cutter = self._priced({}, nothing)
        inner = np.full(len(nothing), 0.5)
        self._master.add(first := self._cutter.cut(inner))
        self._size = max(abs(first.constant) + np.abs(first.slope).mean(), self._least_size)
        self._master.add(self._cutter.cut(nothing.astype(float)))
        for _ in range(_MOST_FRACTIONAL_CUTS):
            if (outer := self._master.best_in_fractions(self._size)) is None:
                return
            inner = (inner + outer.launched) / 2
            self._master.add(self._cutter.cut(inner))
            if (
                relative_gap(self._master.value_at(inner), outer.value, self._least_size)
                < _FRACTIONAL_GAP
            ):
                return

    def _most_promising(self, to_beat: float, tolerance: float) -> Bools | None:
        """A sweep is far cheaper than a solve, so a choice must first survive its own cuts."""
        if self._last is not None:
            self._learn_from(self._last)
            self._last = None
        for _ in range(_MOST_CUTS_BEFORE_A_SOLVE):
            if (promise := self._ask_master(to_beat, tolerance)) is None:
                return None
            self._cut_at(promise.launched > 0)
            lost = promise.value - self._master.value_at(promise.launched)
            room = promise.value - to_beat if np.isfinite(to_beat) else tolerance * self._size
            if lost <= _SHARE_OF_THE_GAP * room:
                break
        assert promise is not None
        return promise.launched > 0

    def _ask_master(self, to_beat: float, tolerance: float) -> Promise | None:
        left = self._gap(to_beat)
        gap = min(_SHARE_OF_THE_GAP * max(left, tolerance), _WIDEST_MASTER_GAP)
        if (promise := self._master.best(self._size, gap)) is None:
            self.bound_of_untried = -np.inf
            return None
        self.bound_of_untried = min(self.bound_of_untried, promise.bound)
        self._size = max(
            abs(promise.bound), float(self.launches.cost @ promise.launched), self._least_size
        )
        if self._gap(to_beat) <= tolerance:
            return None
        if promise.value <= to_beat and self._gap(to_beat) < _SHARE_OF_THE_GAP * left:
            return self._ask_master(to_beat, tolerance)
        return promise

    def _gap(self, to_beat: float) -> float:
        if not np.isfinite(self.bound_of_untried - to_beat):
            return np.inf
        return relative_gap(to_beat, max(self.bound_of_untried, to_beat), self._least_size)

    def _learn_from(self, tried: Tried) -> None:
        launched = tried.launched
        optimum = tried.optimum
        self._master.rule_out(launched)
        if optimum.stuck:
            for launches in self._ways_out(optimum.compiled, launched):
                self._master.require_one_of(launches)
        elif optimum.status == "infeasible" and optimum.solution.ray is not None:
            weights = optimum.compiled.prices(optimum.solution.ray, profit_scale=1.0)
            cutter = self._priced(weights, launched, with_profit=False)
            for cut in self._cuts(cutter, launched):
                self._master.require(cut)
        elif optimum.prices:
            self._cutter = None  # or both would be in memory
            self._cutter = self._priced(optimum.prices, launched)
            self._cut_at(launched)

    def _priced(self, prices: Prices, launched: Bools, with_profit: bool = True) -> Cutter:
        prices = with_closed_prices(self.launches, launched, prices, with_profit, self._control)
        return Cutter(self.launches, prices, with_profit)

    def _cut_at(self, launched: Bools) -> None:
        assert self._cutter is not None
        for cut in self._cuts(self._cutter, launched):
            self._master.add(cut)

    def _cuts(self, cutter: Cutter, launched: Bools) -> list[Cut]:
        cuts = [cutter.cut(launched.astype(float), lean) for lean in (LAST_TAKEN, NEXT_IN_LINE)]
        if self._plans is not None:
            cuts.append(cutter.cut_under_plans(launched, self._plans))
        return cuts

    def _ways_out(self, under: Compiled, launched: Bools) -> list[Ints]:
        """For some units that are left no choice: the closed launches that they could use."""
        shards = self.launches.dataset.shards
        stuck = under.customers.shards.keep(stuck_units, under.customers.plans)
        by_shard = shards.map(_closed_to, stuck, self.launches.layers, launched)
        return [np.array(each, int) for each in sorted(set().union(*by_shard))]


def _closed_to(
    shard: Shard, units: Ints, layers: list[Layer], launched: Bools
) -> set[tuple[int, ...]]:
    ways = set()
    for unit in units[:_MOST_STUCK]:
        needed = np.unique(needed_launches(shard.take(np.array([unit])), layers))
        ways.add(tuple(needed[(needed != NO_LAUNCH) & ~launched[needed]].tolist()))
    return ways
