"""Work out each rule's `gain_if_removed`, by the best method that the campaign's size allows."""

from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cached_property

import numpy as np

from earmark._campaign.compiling.launches import Launches
from earmark._campaign.compiling.problem import compile_problem
from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.constraint import Constraint, LaunchSet
from earmark._optimizer.plans.search import NoPlanFound
from earmark._planning.analysis.prices import OptionalWork
from earmark._planning.lp.optimum import Optimum
from earmark._planning.rule_costs.budget import WorkBudget, work_budget
from earmark._planning.rule_costs.cold_start import ColdStart, ObjectiveValues
from earmark._planning.rule_costs.gain import GainKind, RuleGain
from earmark._planning.rule_costs.launch_search import optimum_without, sampled_dataset
from earmark._planning.rule_costs.leave_one_out import has_a_dual
from earmark._planning.rule_costs.repricing import Repricing
from earmark._planning.rule_costs.sample_problem import SampleProblem, sampling_error
from earmark._planning.rule_costs.sampling import draw_sample, weighted_shard
from earmark._planning.settings import PlanningSettings
from earmark._runtime.arrays import Floats
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Engine
from earmark._runtime.engines.threads import ThreadEngine
from earmark._runtime.errors import InputError, SolverError, Stopped
from earmark._runtime.tolerances import OPTIMALITY_TOL

# If a solve without a rule fails, the rule keeps its earlier figure. The list is not affected.
_FAILURES = (SolverError, InputError, NoPlanFound)

# A `_Gains` yields a rule's number with its gain. A rule may come again, with a more accurate gain.
_Gains = Iterator[tuple[int, RuleGain]]


def gains_if_removed(
    dataset: Dataset,
    optimum: Optimum,
    profit_without_rules: float,
    control: RunControl,
    settings: PlanningSettings,
) -> dict[str, RuleGain]:
    """Return the gain from removing each rule, by name. A stop leaves some rules out."""
    written = [
        rule for rule in dataset.constraints if rule.name not in dataset.campaign._priorities
    ]
    gains = {rule.name: RuleGain(0.0, "exact") for rule in written if not rule.is_enforced}
    if control.stopped_by or optimum.prices is None:
        return gains

    control.show_progress("working out what each rule costs")
    enforced = [rule for rule in written if rule.is_enforced]
    optional = OptionalWork(control, settings.rule_costs.max_share_of_time_left)
    with control.ignoring_stops(), closing(ThreadEngine(1, optional)) as engine, suppress(Stopped):
        removals = _Removals(dataset, optimum, engine, optional, settings)
        for number, gain in removals.gains(enforced, profit_without_rules):
            gains[dataset.constraints[number].name] = gain
            optional.raise_if_stopped()
    return gains


class _Removals:
    """Works out the gain from removing each rule of a solved campaign.

    A rule is identified by its position in `dataset.constraints`, which sampling does not change.
    """

    def __init__(
        self,
        dataset: Dataset,
        optimum: Optimum,
        engine: Engine,
        control: RunControl,
        settings: PlanningSettings,
    ) -> None:
        assert optimum.audit is not None
        self._dataset = dataset
        self._optimum = optimum
        self._subproblem = optimum.subproblem
        self._value = optimum.audit.value
        self._engine = engine
        self._control = control
        self._all_settings = settings
        self._settings = settings.rule_costs
        size = max(abs(self._value), dataset.statistics.min_gap_scale)
        self._noise = max(OPTIMALITY_TOL, optimum.gap or 0.0) * size
        # A gap over the usual tolerance may hide a gain of that size, so no figure is then exact.
        self._best_kind: GainKind = "estimate" if (optimum.gap or 0.0) > OPTIMALITY_TOL else "exact"

    def gains(self, constraints: list[Constraint], profit_without_rules: float) -> _Gains:
        names = [rule.name for rule in self._dataset.constraints]
        rules = [names.index(rule.name) for rule in constraints]
        launches = len(self._launches.cost) if self._optimum.has_launches else 0
        pairs = max(self._dataset.statistics.pairs, 1)
        can_search_launches = 0 < len(rules) * launches <= self._settings.max_launches_searched

        if len(rules) == 1 and not self._optimum.earlier:
            yield rules[0], self._gain(profit_without_rules - self._value, self._best_kind)
        elif not can_search_launches:
            yield from self._with_the_same_launches(rules)
        elif len(rules) * pairs <= self._settings.max_pairs_searched:
            searched = dict(self._by_launch_search(rules))
            yield from searched.items()
            yield from self._with_the_same_launches([r for r in rules if r not in searched])
        else:
            first_figures = {}
            for rule, gain in self._with_the_same_launches(rules):
                first_figures[rule] = gain
                yield rule, gain
            yield from self._by_launch_search_on_a_sample(first_figures, len(rules), pairs)

    # These two methods choose the launches again.

    def _by_launch_search(self, rules: list[int]) -> _Gains:
        """Solve the whole campaign again without each rule."""
        for rule in rules:
            with suppress(*_FAILURES):
                if looser := self._optimum_without(self._dataset, rule, OPTIMALITY_TOL):
                    first, last = _first_and_last(looser) - _first_and_last(self._optimum)
                    yield rule, self._gain(last, self._best_kind, of_priority=first)

    def _by_launch_search_on_a_sample(
        self, gains: dict[int, RuleGain], rule_count: int, pairs: int
    ) -> _Gains:
        """Correct the `gains` of the rules without which a sample would launch something else."""
        settings = self._settings
        share = max(settings.max_pairs_searched / rule_count, settings.min_pairs_searched) / pairs
        is_too_small = share * self._dataset.statistics.units < settings.min_sample_units
        rules = [rule for rule, gain in gains.items() if gain.kind == "same launches"]
        if self._optimum.earlier or is_too_small or not rules:
            return
        sample = sampled_dataset(self._dataset, share, self._engine)
        with suppress(*_FAILURES):
            if not (base := self._optimum_without(sample, None, settings.sample_tolerance)):
                return
            for rule in rules:
                if looser := self._optimum_without(sample, rule, settings.sample_tolerance):
                    amount = gains[rule].amount
                    if not _have_the_same_launches(looser, base):
                        amount = max(amount, (_first_and_last(looser) - _first_and_last(base))[-1])
                    yield rule, self._gain(amount, "estimate")

    def _optimum_without(
        self, dataset: Dataset, rule: int | None, tolerance: float
    ) -> Optimum | None:
        return optimum_without(dataset, rule, tolerance, self._control, self._all_settings)

    # These methods solve a sample of the linear program, with any launches as they were chosen.

    def _with_the_same_launches(self, rules: list[int]) -> _Gains:
        constraints = self._dataset.constraints
        launch_rules = [rule for rule in rules if constraints[rule].launch_set is not None]
        priced = [rule for rule in rules if has_a_dual(self._optimum, rule)]
        within_units = [rule for rule in rules if constraints[rule].segments is None]
        costly = list(dict.fromkeys([*launch_rules, *priced, *within_units]))
        for rule in set(rules) - set(costly):
            yield rule, RuleGain(0.0, self._kind(is_exact=True))
        if not costly:
            return

        budget = work_budget(self._optimum, len(costly), len(priced), self._settings)
        sampled = self._sample_problem(budget.share)
        if self._optimum.earlier:
            yield from self._from_a_cold_start(sampled, costly[: budget.solves])
            return
        yield from self._by_repricing(sampled, sorted(set(costly) - set(launch_rules)), budget)
        yield from self._from_a_cold_start(sampled, launch_rules[: max(budget.solves, 1)])

    def _by_repricing(self, sampled: SampleProblem, rules: list[int], budget: WorkBudget) -> _Gains:
        """Bound every rule's gain, and then solve for those with the highest bounds."""
        duals = self._subproblem.solution.duals
        assert duals is not None
        is_exact = sampled.sample.is_everyone
        solving = bounding = Repricing(sampled, duals, self._control, self._settings.repricing)
        if rules and not is_exact and budget.share_for_bounds > budget.share:
            larger = self._sample_problem(budget.share_for_bounds)
            bounding = Repricing(larger, duals, self._control, self._settings.repricing)

        upper_bounds = {}
        for rule in rules:
            upper_bound = bounding.gain_at(rule)
            is_tight = upper_bound <= self._noise or (sampled.compiled.row_constraint == rule).all()
            if not is_tight:
                upper_bounds[rule] = upper_bound
            is_only_a_bound = not is_tight and not self._optimum.has_launches
            kind = "upper bound" if is_only_a_bound else self._kind(is_exact)
            yield rule, self._gain(upper_bound, kind)

        least = 0.0 if is_exact else self._settings.min_gain_for_solve * abs(self._value)
        costliest = sorted(upper_bounds, key=lambda rule: -upper_bounds[rule])[: budget.solves]
        for rule in [rule for rule in costliest if upper_bounds[rule] > least]:
            with suppress(*_FAILURES):
                gain = _repriced_gain(rule, upper_bounds[rule], solving, bounding)
                yield rule, self._gain(gain, self._kind(is_exact))

    def _from_a_cold_start(self, sampled: SampleProblem, rules: list[int]) -> _Gains:
        """Solve without each rule from a cold start, one objective at a time.

        This is for priorities and launch rules, where the campaign's duals are a poor guide.
        """
        base: ObjectiveValues | None = None
        for rule in rules:
            with suppress(*_FAILURES):
                base = base or self._cold_start(sampled).values_without([], None)
                yield rule, self._gain_over(base, sampled, rule)

    def _gain_over(self, base: ObjectiveValues, sampled: SampleProblem, rule: int) -> RuleGain:
        """Solve without a rule, and compare with `base`, which was solved with all rules."""
        assert self._optimum.audit is not None
        kind = self._kind(is_exact=False)
        if (launch_set := self._dataset.constraints[rule].launch_set) is not None:
            sampled = self._with_all_launched(sampled, launch_set)
            kind = "estimate" if len(self._launches.launch_sets) == 1 else kind
        looser = self._cold_start(sampled).values_without([rule], base)
        setup_saved = self._optimum.audit.checks[rule].setup_paid
        of_priority = looser.earlier[0] - base.earlier[0] if base.earlier else 0.0
        return self._gain(looser.last - base.last + setup_saved, kind, of_priority)

    def _cold_start(self, sampled: SampleProblem) -> ColdStart:
        return ColdStart(sampled, self._optimum, self._control, self._all_settings.priorities)

    def _sample_problem(self, share: float) -> SampleProblem:
        compiled = self._subproblem.compiled
        policy = self._subproblem.solution.policy
        assert policy is not None
        self._control.raise_if_stopped()
        sample = draw_sample(compiled, policy, share)
        shard = weighted_shard(compiled.problem.shards, sample)
        error = sampling_error(compiled, policy, sample, shard)
        return SampleProblem(compiled, sample, shard, error, self._engine)

    def _with_all_launched(self, sampled: SampleProblem, launch_set: LaunchSet) -> SampleProblem:
        assert self._optimum.launched is not None
        launched = self._optimum.launched.copy()
        launched[self._launches.numbers(launch_set)] = True
        compiled = compile_problem(self._launches.restricted_dataset(launched))
        shard = weighted_shard(compiled.problem.shards, sampled.sample)
        return SampleProblem(compiled, sampled.sample, shard, sampled.error, self._engine)

    @cached_property
    def _launches(self) -> Launches:
        return Launches(self._optimum.dataset)

    def _kind(self, is_exact: bool) -> GainKind:
        if self._optimum.has_launches:
            return "same launches"
        return self._best_kind if is_exact else "estimate"

    def _gain(self, amount: float, kind: GainKind, of_priority: float = 0.0) -> RuleGain:
        """Return a gain without numerical noise. It can be negative only under priorities."""
        if self._optimum.earlier:
            noise = OPTIMALITY_TOL * abs(self._optimum.earlier[0].objective or 0.0)
            of_priority = of_priority if of_priority > noise else 0.0
        else:
            amount = max(amount, 0.0)
        amount = amount if abs(amount) > self._noise else 0.0
        return RuleGain(float(amount), kind, float(of_priority))


def _repriced_gain(rule: int, upper_bound: float, solving: Repricing, bounding: Repricing) -> float:
    """Estimate a rule's gain from the duals that are optimal without it on the `solving` sample.

    `upper_bound` is the bound on the gain from the `bounding` sample, which may be larger.

    Duals that are fitted to a small sample understate the gain on that sample, and overstate it
    about as much on any other. So the result is the mean of the gains on the two samples.
    """
    duals = solving.best_duals(rule)
    in_sample = solving.gain_at(rule, duals)
    if bounding is solving:
        return min(in_sample, upper_bound)
    own_bound = solving.gain_at(rule)
    rescaled = upper_bound
    if max(in_sample, 0.0) < own_bound:
        rescaled = upper_bound * in_sample / own_bound
    return (rescaled + min(bounding.gain_at(rule, duals), upper_bound)) / 2


def _have_the_same_launches(one: Optimum, other: Optimum) -> bool:
    if one.launched is None or other.launched is None:
        return one.launched is other.launched
    return np.array_equal(one.launched, other.launched)


def _first_and_last(optimum: Optimum) -> Floats:
    """Return the best values of the first objective and of the last, which may be the same one."""
    optima = [*optimum.earlier, optimum]
    audits = [optima[0].audit, optima[-1].audit]
    return np.array([audit.value for audit in audits if audit is not None])
