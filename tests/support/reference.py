"""The paper's plain formulation, written over single customers and solved by SciPy's HiGHS.

It reads only a campaign's keys and its frames, and shares no code with Earmark's own translation.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse
from scipy.optimize import linprog

import earmark

SOLVED, OUT_OF_TIME, INFEASIBLE = range(3)  # `linprog` ends with one of these statuses.


@dataclass
class ReferenceRow:
    """The row `weights . x <= limit`, on the matrix (customers, actions) of probabilities."""

    rule: str
    weights: np.ndarray
    limit: float
    penalty: float | None
    sizes: np.ndarray  # These are the terms' sizes. For a ratio, they are those of its numerator.

    def excess(self, x):
        return (self.weights * x).sum() - self.limit


def quantity(frame, actions, spec):
    def column(action):
        term = spec.get(action, 0.0) if isinstance(spec, dict) else spec
        if isinstance(term, str) and term != "count":
            return frame[term.replace("{action}", action)].cast(pl.Float64).to_numpy()
        return np.full(frame.height, 1.0 if term == "count" else term)

    return np.column_stack([column(action) for action in actions])


def per_customer(frame, given):
    return frame[given].to_numpy() if isinstance(given, str) else np.full(frame.height, given)


def _segments(frame, rule, columns):
    """Return a mask of the members for each segment, keyed by the segment's labels."""
    inside = np.ones(frame.height, bool)
    for column, values in rule.where.items():
        inside &= frame[column].cast(pl.String).is_in([str(v) for v in values]).to_numpy()
    keys = [tuple(str(frame[c][i]) for c in columns) for i in range(frame.height)]
    segments = sorted({key for key, is_inside in zip(keys, inside, strict=True) if is_inside})
    return {segment: inside & np.array([key == segment for key in keys]) for segment in segments}


def _for_action(value, action, default):
    return value.get(action, default) if isinstance(value, dict) else value


def rule_rows(campaign):
    frame = campaign.customers
    actions = campaign.actions
    for name, rule in campaign.rules.items():
        if rule.report_only:
            continue
        counted = [a for a in actions if rule.actions is None or a in rule.actions]
        amounts = np.nan_to_num(quantity(frame, actions, rule.of))
        for action in counted if "action" in rule.per else [None]:
            used = np.isin(actions, [action] if action else counted)
            make = _volume if isinstance(rule, earmark.Volume) else _similarity
            for weights, limit in make(campaign, rule, action, amounts * used, used):
                ratio = getattr(rule, "over", None) is not None
                sizes = np.abs(amounts * (weights != 0) if ratio else weights)
                yield ReferenceRow(name, weights, limit, rule.penalty, sizes)


def _volume(campaign, rule, action, amounts, used):
    frame = campaign.customers
    columns = [column for column in rule.per if column != "action"]
    listed = [] if rule.bounds is None else rule.bounds.to_dicts()
    for key, members in _segments(frame, rule, columns).items():
        divisor = members.sum() if rule.average and rule.over is None else 1
        weights = amounts * members[:, None] / divisor
        for side, sign in (("min", -1), ("max", 1)):
            limit = _for_action(getattr(rule, side), action, None)
            for row in listed:
                same = tuple(str(row[c]) for c in columns) == key
                if same and row.get("action", action) == action and row.get(side) is not None:
                    limit = row[side]
            if isinstance(limit, str):
                limit = float(limit[:-1]) / 100 * members.sum() / divisor
            if limit is not None and rule.over is not None:
                over = np.nan_to_num(quantity(frame, campaign.actions, rule.over))
                yield sign * (weights - limit * over * used * members[:, None]), 0.0
            elif limit is not None:
                yield sign * weights, sign * limit


def _similarity(campaign, rule, action, amounts, used):
    frame = campaign.customers
    segments = _segments(frame, rule, [*(c for c in rule.per if c != "action"), rule.between])
    value = {
        k: amounts * m[:, None] / (m.sum() if rule.average else 1) for k, m in segments.items()
    }
    for a, b in itertools.permutations(segments, 2):
        if a[:-1] != b[:-1]:
            continue
        one, other = (int(segments[k].argmax()) for k in (a, b))
        shared = [r for c, r in rule.ratio_within.items() if frame[c][one] == frame[c][other]]
        ratio = min(shared, default=_for_action(rule.ratio, action, 1.0))
        gap = _for_action(rule.gap, action, 0.0)
        if isinstance(rule.pairs, str):
            listed = [{}] if rule.pairs == "all" or a < b else []
        else:
            listed = [
                row
                for row in rule.pairs.to_dicts()
                if (row["a"], row["b"]) == (a[-1], b[-1]) and row.get("action") in (None, action)
            ]
        for row in listed:
            its_ratio = ratio if row.get("ratio") is None else row["ratio"]
            yield value[a] - its_ratio * value[b], gap if row.get("gap") is None else row["gap"]


def _options(campaign):
    """Return the sign, the profits (NaN if not eligible), and the matrix (options, actions)."""
    frame = campaign.customers
    actions = campaign.actions
    sign = 1 if campaign.minimize is None else -1
    profit = quantity(frame, actions, campaign.maximize if sign > 0 else campaign.minimize)
    parts = np.eye(len(actions))
    for bundle in campaign.bundle:
        has = np.isin(actions, bundle.actions)
        is_eligible = ~np.isnan(profit[:, : len(actions)][:, has]).any(axis=1)
        value = quantity(frame, ["the bundle"], bundle.value)[:, 0]
        profit = np.c_[profit, np.where(is_eligible, value, np.nan)]
        parts = np.r_[parts, [has]]
    return sign, sign * profit, parts


def _action_limits(campaign):
    least = per_customer(campaign.customers, campaign.min_actions)
    return least, per_customer(campaign.customers, campaign.max_actions)


def optimum(campaign, whole=False, seconds=np.inf):
    """Return the optimal objective, or None if there is none.

    The variables are each unit's probability of each option, and then the soft rows' violations.
    """
    sign, profit, parts = _options(campaign)
    customers, options = profit.shape
    unit = np.arange(customers)
    if campaign.personalize_by:
        _, unit = np.unique(
            campaign.customers[campaign.personalize_by].to_numpy(), return_inverse=True
        )
    variable = (unit[:, None] * options + np.arange(options)).ravel()
    is_eligible = ~np.isnan(profit).ravel()
    to_customers = sparse.csr_array((is_eligible.astype(float), (np.arange(profit.size), variable)))
    choices = to_customers.shape[1]

    rows = list(rule_rows(campaign))
    matrix = np.reshape([(row.weights @ parts.T).ravel() for row in rows], (len(rows), profit.size))
    norm = np.abs(matrix).max(axis=1, initial=0.0)
    norm[norm == 0] = 1.0
    soft = [k for k, row in enumerate(rows) if row.penalty]
    excess = -sparse.eye_array(len(rows), format="csc")[:, soft]

    least, most = _action_limits(campaign)
    if campaign.bundle:
        most = np.minimum(most, 1)
    all_options = np.ones((1, options))
    offered = sparse.kron(sparse.eye_array(unit.max() + 1, format="csr")[unit], all_options)
    received = sparse.kron(sparse.eye_array(customers), all_options) @ to_customers
    on_rules = sparse.csr_array(matrix / norm[:, None] @ to_customers)

    penalties = [rows[k].penalty * norm[k] for k in soft]
    scale = np.nanmax(np.abs(np.r_[profit.ravel(), 0.0])) or 1.0
    answer = linprog(
        c=np.r_[-np.nan_to_num(profit).ravel() @ to_customers, penalties] / scale,
        A_ub=sparse.block_array([[on_rules, excess], [offered, None], [-received, None]]),
        b_ub=np.r_[np.array([row.limit for row in rows]) / norm, most, -least],
        bounds=[(0, 1)] * choices + [(0, None)] * len(soft),
        integrality=[int(whole)] * choices + [0] * len(soft),
        options={
            "dual_feasibility_tolerance": 1e-9,
            "primal_feasibility_tolerance": 1e-9,
            "time_limit": seconds,
        },
    )
    ran_out_of_time = answer.status == OUT_OF_TIME and seconds < np.inf
    assert answer.status in (SOLVED, INFEASIBLE) or ran_out_of_time, answer.message
    return None if answer.fun is None else -sign * answer.fun * scale


def worst_violation(campaign, table):
    """Return the worst violation by a policy or a list, with each row judged by its own size."""
    x = table[campaign.actions].to_numpy().astype(float)
    _, profit, _ = _options(campaign)
    least, most = _action_limits(campaign)
    to_the_ineligible = np.abs(x[np.isnan(profit[:, : x.shape[1]])])
    misses = [
        0.0,
        -x.min(),
        x.max() - 1,
        (least - x.sum(1)).max(),
        to_the_ineligible.max(initial=0),
    ]
    if not campaign.bundle:
        misses.append((x.sum(1) - most).max())
    for row in rule_rows(campaign):
        if not row.penalty:
            size = max(abs(row.limit), (row.sizes * x).sum(), np.abs(row.weights).max())
            misses.append(row.excess(x) / (size or 1.0))
    return max(misses)


def value(campaign, table):
    """Return the objective of a policy or a list, less its penalties."""
    sign, profit, parts = _options(campaign)
    x = table[campaign.actions].to_numpy().astype(float)
    if not campaign.bundle:
        by_option = x
    elif campaign.bundle[0].label in table.columns:  # A policy has a column for each bundle.
        bundles = table[[bundle.label for bundle in campaign.bundle]].to_numpy()
        by_option = np.c_[x - bundles @ parts[x.shape[1] :], bundles]
    else:
        by_option = (x[:, None, :] == parts).all(axis=2)
    soft = [row for row in rule_rows(campaign) if row.penalty]
    penalties = sum(row.penalty * max(row.excess(x), 0) for row in soft)
    return sign * (np.nansum(profit * by_option) - penalties)
