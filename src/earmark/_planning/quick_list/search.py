"""Find a list that keeps the hard rules, in a few pricing passes, for a run that was stopped.

Every unit starts with its best choice at the duals that the solve had reached. If that leaves much
slack in rows with a positive dual, those duals are lowered first.

Each round then raises the weights of the violated rows, adds the weights to the duals, and lets
every unit propose its best choice again. The cheapest proposals are accepted, as long as each
lowers the weighted violation. The list is as good as the duals are, and is not optimized further.

These rounds can cycle, for example under a similarity rule on small counts. So in a second phase
the weights only make contacts dearer, and never reward one. That loses more profit, but it usually
ends.

Raising the weights of violated rows is the idea of Morris, "The breakout method for escaping from
local minima", AAAI (1993).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from earmark._optimizer.pricing.passes import best_choices, profit_and_totals
from earmark._optimizer.problem.plan_rules import PlanRules
from earmark._optimizer.problem.problem import Problem
from earmark._optimizer.problem.rows import PLAIN, Rows
from earmark._optimizer.problem.shard import COUNT, Pricing, Shard
from earmark._optimizer.settings.plans import ROUGH
from earmark._planning.settings.quick_list import QuickListSettings
from earmark._runtime.arrays import Bools, Floats, Ints, dot, indptr_to_row_ids, split_by_lengths
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.jit import kernel
from earmark._runtime.tolerances import SUM_ROUNDOFF


class _Round(NamedTuple):
    """A `_Round` is what a shard needs to judge its units' proposals."""

    bins_to_rows: sparse.csr_array  # (bins, rows)
    duals: Floats  # (rows,)
    violated_weights: Floats  # (rows,) This is a violated row's weight, and 0 for the other rows.
    profit_scale: float
    max_moves: int  # A shard returns at most this many moves.


class _Moves(NamedTuple):
    """Each of these moves takes one unit from its present choice to its proposal."""

    unit: Ints  # (moves,)
    cost: Floats  # (moves,) This is the reduced profit lost, over the weighted violation removed.
    change: sparse.csr_array  # (moves, rows)


def find_quick_list(
    problem: Problem,
    duals: Floats,
    is_required: Bools,
    control: RunControl,
    seconds: float,
    settings: QuickListSettings,
    start: Sharded[Ints] | None = None,
) -> Sharded[Ints] | None:
    """Return the selected pairs of a list that keeps the rows in `is_required`, or None.

    `start` is a list to begin with. No round starts after `seconds`. The caller must have the
    verifier recheck the list.
    """
    deadline = control.clock + seconds
    search = _Search(problem, duals, is_required, settings)
    search.selected = start or search.best_pairs_at_duals()
    for _ in range(settings.rounds_per_phase):
        if start or control.clock > deadline or not search.lower_wasteful_duals():
            break
    for only_drops in (False, True):
        search.reset_weights()
        for _ in range(settings.rounds_per_phase):
            excess = search.excess(only_drops)
            if not np.any(excess > 0):
                return search.selected
            if control.clock > deadline:
                return None
            search.move_units(excess, only_drops)
    return None if np.any(search.excess(only_drops=True) > 0) else search.selected


class _Search:
    """A `_Search` has the present list, and the rows' weights."""

    selected: Sharded[Ints]

    def __init__(
        self, problem: Problem, duals: Floats, is_required: Bools, settings: QuickListSettings
    ) -> None:
        self._problem = problem
        self._duals = duals
        self._is_required = is_required
        self._settings = settings
        self._bins_to_rows = sparse.csr_array(problem.bins_to_totals @ problem.rows.transposed)
        self._weights = np.zeros(len(problem.rows))
        # Under priorities the duals are far over a typical profit, and so must the weights be.
        typical_dual = float(np.median(duals[duals > 0])) if duals.any() else 0.0
        self._first_weight = settings.first_weight * max(typical_dual, 1.0)

    def best_pairs_at_duals(self) -> Sharded[Ints]:
        return self._best_pairs(self._problem.pricing(self._duals))

    def lower_wasteful_duals(self) -> bool:
        """Lower the duals of slack rows if that slack is worth much. Return whether it was.

        Early duals are often too high, so that a budget is left partly unspent. The rounds would
        not spend it, since they only remove violations.
        """
        problem = self._problem
        profit, totals = profit_and_totals(problem, self.selected)
        slack = np.maximum(problem.rows.slack(totals), 0.0)
        waste = dot(self._duals, slack) / problem.profit_scale
        if waste <= self._settings.max_waste * abs(profit):
            return False
        self._duals = np.where(slack > 0, self._settings.dual_decay * self._duals, self._duals)
        self.selected = self.best_pairs_at_duals()
        return True

    def reset_weights(self) -> None:
        self._weights[:] = 0.0

    def excess(self, only_drops: bool) -> Floats:
        """Return how far the list violates each row, or -inf for a row that is not required."""
        _, totals = profit_and_totals(self._problem, self.selected)
        excess = _excess_at_fixed_separators(self._problem.rows, totals, only_drops)
        return np.where(self._is_required, excess, -np.inf)

    def move_units(self, excess: Floats, only_drops: bool) -> None:
        """Raise the weights of the violated rows, and accept the best of the units' proposals."""
        settings = self._settings
        shards = self._problem.shards
        is_violated = excess > 0
        raised = np.maximum(settings.weight_growth * self._weights, self._first_weight)
        self._weights[is_violated] = raised[is_violated]

        # A negative coefficient would turn a row's weight into a reward for a contact.
        charged = self._bins_to_rows.maximum(0) if only_drops else self._bins_to_rows
        bin_duals = self._bins_to_rows @ self._duals + charged @ self._weights
        proposed = self._best_pairs(Pricing(bin_duals, self._problem.profit_scale))
        this_round = _Round(
            bins_to_rows=self._bins_to_rows,
            duals=self._duals,
            violated_weights=self._weights * is_violated,
            profit_scale=self._problem.profit_scale,
            max_moves=max(settings.max_moves // len(shards.items), 1),
        )
        moves = shards.map(_cheapest_moves, self.selected, proposed, shards.broadcast(this_round))
        harm_weights = np.maximum(self._weights, self._first_weight)
        moved = shards.per_shard(_units_to_move(moves, excess, harm_weights))
        self.selected = shards.persist(_with_moves, self.selected, proposed, moved)

    def _best_pairs(self, pricing: Pricing) -> Sharded[Ints]:
        return self._problem.shards.persist(_best_pairs, self._problem.plan_rules, pricing)


def _excess_at_fixed_separators(rows: Rows, totals: Floats, only_drops: bool) -> Floats:
    """Return how far each row is violated, beyond roundoff, once each separator has a value.

    The separators are the auxiliary variables of a similarity rule's chain of rows. Each is set to
    the mean level of its chain, as far as its envelope allows, so that outlying segments move
    toward the others. With `only_drops`, it goes down to the lowest segment instead.
    """
    excess = rows.excess(totals)
    in_chain = np.flatnonzero(rows.role != PLAIN)
    role = rows.role[in_chain]
    chain = np.unique(rows.chain[in_chain], return_inverse=True)[1]
    mean_level = np.bincount(chain, -role * excess[in_chain]) / np.bincount(chain)
    low, high = np.sort(np.array(rows.envelope(totals))[:, in_chain], axis=0)
    separator = np.clip(mean_level[chain], low, high)
    if only_drops:
        separator = np.minimum(separator, rows.envelope(totals).min_upper[in_chain])
    excess[in_chain] += role * separator
    return excess - SUM_ROUNDOFF * rows.min_scale


def _best_pairs(shard: Shard, plan_rules: PlanRules | None, pricing: Pricing) -> Ints:
    return best_choices(shard, plan_rules, pricing, effort=ROUGH).selected


def _cheapest_moves(shard: Shard, selected: Ints, proposed: Ints, this_round: _Round) -> _Moves:
    """Return the cheapest of the proposals that relieve the violated rows on balance."""
    pairs = np.flatnonzero(selected != proposed)
    units, move_of_pair = np.unique(_unit_of(shard, pairs), return_inverse=True)
    sign = 2.0 * proposed[pairs] - 1.0
    moves_to_pairs = sparse.csr_array(
        (sign, (move_of_pair, np.arange(len(pairs)))), shape=(len(units), len(pairs))
    )
    pairs_to_bins = _amounts_by_bin(shard, pairs, bin_count=this_round.bins_to_rows.shape[0])
    change = moves_to_pairs @ pairs_to_bins @ this_round.bins_to_rows

    gain = this_round.profit_scale * (moves_to_pairs @ shard.profit[pairs])
    loss = change @ this_round.duals - gain
    relief = -(change @ this_round.violated_weights)
    useful = np.flatnonzero(relief > 0)
    cost = loss[useful] / relief[useful]
    cheapest = np.argsort(cost, kind="stable")[: this_round.max_moves]
    return _Moves(units[useful[cheapest]], cost[cheapest], change[useful[cheapest]])


def _unit_of(shard: Shard, pairs: Ints) -> Ints:
    return np.searchsorted(shard.indptr[shard.unit_indptr], pairs, "right") - 1


def _amounts_by_bin(shard: Shard, pairs: Ints, bin_count: int) -> sparse.csr_array:
    """Return what each of these pairs adds to each bin, as a matrix (pairs, bins)."""
    position = np.arange(len(pairs))
    terms = pairs
    if shard.has_groups:
        pair_of_term = indptr_to_row_ids(shard.term_indptr)
        terms = np.flatnonzero(np.isin(pair_of_term, pairs))
        position = np.searchsorted(pairs, pair_of_term[terms])
    ones = np.ones(len(terms))
    amounts = [ones if row == COUNT else shard.amounts[row, terms] for row in shard.amount_row]
    places = (np.tile(position, len(amounts)), shard.bins[:, terms].ravel())
    return sparse.csr_array((np.concatenate(amounts), places), shape=(len(pairs), bin_count))


def _units_to_move(moves: list[_Moves], excess: Floats, weights: Floats) -> list[Ints]:
    """Decide on the moves of all shards together, and return each shard's units that move."""
    change = sparse.vstack([each.change for each in moves], format="csr")
    order = np.argsort(np.concatenate([each.cost for each in moves]), kind="stable")
    indptr = change.indptr.astype(np.int64)
    row_ids = change.indices.astype(np.int64)
    is_accepted = _accept_moves(order, indptr, row_ids, change.data, excess, weights)
    by_shard = split_by_lengths(is_accepted, [len(each.unit) for each in moves])
    return [each.unit[accepted] for each, accepted in zip(moves, by_shard, strict=True)]


@kernel
def _accept_moves(
    order: Ints, indptr: Ints, row_ids: Ints, change: Floats, excess: Floats, weights: Floats
) -> Bools:
    """Accept the moves that lower the weighted violation, in `order`, and update `excess`.

    Of the two passes over the moves, the first takes only those that make no violation worse.
    """
    is_accepted = np.zeros(len(order), np.bool_)
    for max_harm in (0.0, np.inf):
        for move in order:
            harm = 0.0
            relief = 0.0
            for entry in range(indptr[move], indptr[move + 1]):
                row = row_ids[entry]
                rise = max(excess[row] + change[entry], 0.0) - max(excess[row], 0.0)
                harm += weights[row] * max(rise, 0.0)
                relief -= weights[row] * min(rise, 0.0)
            if not is_accepted[move] and harm < relief and harm <= max_harm:
                is_accepted[move] = True
                for entry in range(indptr[move], indptr[move + 1]):
                    excess[row_ids[entry]] += change[entry]
    return is_accepted


def _with_moves(shard: Shard, selected: Ints, proposed: Ints, units: Ints) -> Ints:
    pairs = shard.pairs_of(units)
    selected = selected.copy()
    selected[pairs] = proposed[pairs]
    return selected
