"""The bounds and bans of a solved volume rule, for customers other than those of the solve."""

from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._campaign.rules import values
from earmark._campaign.rules.sides import MAX, SIDES, bounds_left
from earmark._campaign.rules.stored_records import NO_BOUND, SolvedRule, StoredBounds
from earmark._runtime.arrays import Bools, Floats
from earmark._runtime.tolerances import INTEGRALITY_TOL, SUM_ROUNDOFF


class _KeyBounds(NamedTuple):
    """The bounds that the keys `min` and `max` state themselves.

    Attributes:
        limit: The bounds, as sides x slots.
        is_share: Whether each of them is written as a share.
        is_from_data: Whether a column or a table gives further bounds.
    """

    limit: Floats
    is_share: Bools
    is_from_data: bool


def stored_bounds(solved: SolvedRule) -> StoredBounds:
    """Rebuild the rule's bounds from its keys and its rows of rules.csv."""
    keys = solved.keys
    is_ratio = keys.get("over") is not None
    is_average = bool(keys.get("average")) and not is_ratio
    of_sent = bool(keys.get("of_sent"))
    by_keys = _key_bounds(solved)
    is_share = np.repeat(by_keys.is_share[:, None], len(solved.size), axis=1)
    for cell in solved.listed_shares:
        is_share[tuple(cell)] = True

    def for_new_customers(amounts: Floats) -> Floats:
        if keys.get("report_only"):
            return np.tile(NO_BOUND[:, None], (1, len(solved.size) + 1, len(solved.slot_names)))
        if of_sent:
            amounts = _as_shares_of_sent(amounts, is_share, solved, by_keys)
        elif not is_average:
            amounts = np.where(is_share, amounts / np.maximum(solved.size, 1)[:, None], amounts)
        return _with_a_new_segment(amounts, is_share, solved, by_keys)

    in_table = _bounds_in_table(solved)
    limit = for_new_customers(_left_by_history(in_table, solved, is_average))
    written = for_new_customers(in_table)
    if (reserve := _reserve(solved)) is not None:
        limit[MAX] -= np.clip(limit[MAX], 0.0, reserve)
    is_any_share = np.concatenate([is_share, by_keys.is_share[:, None]], axis=1)
    relative = (is_ratio | (is_any_share & of_sent)) & np.isfinite(limit)
    return StoredBounds(
        limit=limit,
        written=written,
        per_customer=(is_any_share | is_average) & ~relative,
        relative=relative,
        penalty=keys.get("penalty") or np.inf,
        is_average=is_average,
        is_ratio=is_ratio,
        reserve=reserve,
    )


def _key_bounds(solved: SolvedRule) -> _KeyBounds:
    limit = np.repeat(NO_BOUND, len(solved.slot_names), axis=1)
    is_share = np.zeros(limit.shape, bool)
    is_from_data = solved.keys.get("bounds") is not None
    for side, key in enumerate(SIDES):
        for slot, name in enumerate(solved.slot_names):
            written = values.bound_for(solved.keys.get(key), name)
            if values.is_column(written):
                is_from_data = True
            elif (share := values.share(written)) is not None:
                limit[side, slot] = share
                is_share[side, slot] = True
            elif written is not None:
                limit[side, slot] = written
    return _KeyBounds(limit, is_share, is_from_data)


def _bounds_in_table(solved: SolvedRule) -> Floats:
    """Read the rule's bounds from its rows of rules.csv, as sides x segments x slots."""
    by_side = [
        solved.table[side].fill_null(no_limit)
        for side, [no_limit] in zip(SIDES, NO_BOUND, strict=True)
    ]
    return np.array(by_side).reshape(len(SIDES), *np.shape(solved.used))


def _left_by_history(limit: Floats, solved: SolvedRule, is_average: bool) -> Floats:
    """Subtract the history's use, which rules.csv includes and `solved.used` does not."""
    used = np.array(solved.used)
    counts_history = any(solved.keys.get(key) for key in ("days", "period", "count_history"))
    if not counts_history or solved.keys.get("over") is not None:
        return limit
    if is_average:
        used /= np.maximum(solved.size, 1)[:, None]
    by_history = solved.table["assigned"].to_numpy().reshape(used.shape) - used
    by_history[np.abs(by_history) <= SUM_ROUNDOFF * np.abs(used)] = 0.0
    return bounds_left(limit, by_history)


def _reserve(solved: SolvedRule) -> Floats | None:
    """Read the reserves for predicted payments. A new segment gets the largest."""
    if not solved.table["reserve"].count():
        return None
    reserve = solved.table["reserve"].fill_null(0.0).to_numpy().reshape(np.shape(solved.used))
    return np.vstack([reserve, reserve.max(axis=0)])


def _as_shares_of_sent(
    amounts: Floats, is_share: Bools, solved: SolvedRule, by_keys: _KeyBounds
) -> Floats:
    """Turn the amounts of rules.csv back into shares of all that was sent.

    A policy stored in format 1 or 2 lacks a table's shares, so they are derived from the amounts.
    """
    sent = np.maximum(np.sum(solved.used, axis=1), INTEGRALITY_TOL)[:, None]
    limit = np.where(is_share, amounts / sent, amounts)
    limit = np.where(by_keys.is_share[:, None], by_keys.limit[:, None], limit)
    for cell, share in zip(solved.listed_shares, solved.shares_of_sent, strict=False):
        limit[tuple(cell)] = share
    return limit


def _with_a_new_segment(
    limit: Floats, is_share: Bools, solved: SolvedRule, by_keys: _KeyBounds
) -> Floats:
    """Append the bounds of a segment never seen. A segment that was empty gets those too."""
    is_empty = np.array(solved.size)[:, None] == 0
    is_number = ~is_share[MAX] & ~is_empty
    for_new = _bounds_of_a_new_segment(by_keys, limit[MAX], is_number)[:, None]
    return np.concatenate([np.where(is_empty, for_new, limit), for_new], axis=1)


def _bounds_of_a_new_segment(by_keys: _KeyBounds, maxima: Floats, is_number: Bools) -> Floats:
    """Return the keys' bounds or, where the data give the maxima, the lowest solved maximum."""
    limit = by_keys.limit.copy()
    if by_keys.is_from_data:
        lowest = maxima.min(axis=0, where=is_number, initial=np.inf)
        limit[MAX] = np.where(np.isfinite(limit[MAX]), limit[MAX], lowest)
    return limit


def stored_bans(solved: SolvedRule, used_by_history: pl.Series | float) -> Bools | None:
    """Mark where a hard rule on a count allows 0, as written or once its history is counted."""
    keys = solved.keys
    if keys.get("of", "count") != "count" or keys.get("penalty") or keys.get("report_only"):
        return None
    maxima = (solved.table["max"] - used_by_history).clip(lower_bound=0.0).to_numpy()
    written = [values.bound_for(keys.get("max"), name) for name in solved.slot_names]
    is_banned_by_key = np.array([limit == 0 or values.share(limit) == 0 for limit in written])

    # A share of nothing is 0 too, but bans nobody.
    is_empty = np.array(solved.size) == 0
    is_share = np.array([values.share(limit) is not None for limit in written])
    is_share_of_nothing = np.outer(is_empty, is_share | (keys.get("bounds") is not None))
    if keys.get("of_sent"):
        is_share_of_nothing |= np.array(solved.used).sum(axis=1, keepdims=True) == 0

    is_zero = maxima.reshape(len(is_empty), len(written)) == 0
    key_decides = is_share_of_nothing | (is_empty[:, None] & is_banned_by_key)
    is_banned = np.where(key_decides, is_banned_by_key, is_zero)
    return np.vstack([is_banned, is_banned_by_key | is_banned.all(axis=0)])
