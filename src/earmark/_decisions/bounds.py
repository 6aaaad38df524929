"""The bounds of the priced rules, as they hold for customers other than those solved."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Bools, Floats
from earmark._base.forks import fork_safe
from earmark._base.tolerances import DUST, SUMMING
from earmark._decisions.stored import Stored
from earmark._rules import values
from earmark._rules.priced import Priced
from earmark._rules.volume.bounds import MAX, SIDES, SIGNS

_NO_BOUND = np.inf * SIGNS[:, None]  # sides x 1


class Bounds(NamedTuple):
    """The arrays are sides x segments x slots, with a last segment for any new one."""

    limit: Floats  # what the history leaves; infinite for none
    per_customer: Bools  # whether that is for each customer of the segment
    relative: Bools  # or for each unit of the rule's second sum
    penalty: float  # infinite for a hard rule
    is_average: bool = False  # whether the user reads it for each customer
    is_ratio: bool = False  # or over the second sum
    is_band: bool = False  # in place of a similarity rule: it moves with all segments together

    @property
    def is_hard(self) -> bool:
        return self.penalty == np.inf and not self.is_band


@fork_safe
def bounds_of(stored: Stored, rules: pl.DataFrame) -> list[Bounds]:
    """By priced rule. `rules` is the content of rules.csv."""
    volumes = {keys["name"]: keys for keys in stored.campaign["volume"]}
    similarities = {keys["name"]: keys for keys in stored.campaign["similarity"]}
    return [
        _of_volume(rule, volumes[rule.name], rules.filter(rule=rule.name))
        if rule.name in volumes
        else _of_similarity(rule, similarities[rule.name])
        for rule in stored.prices.rules
    ]


def _of_volume(rule: Priced, keys: dict[str, Any], rows: pl.DataFrame) -> Bounds:
    used = np.array(rule.used)
    size = np.maximum(rule.size, 1)[:, None]
    is_ratio = keys.get("over") is not None
    is_average = bool(keys.get("average")) and not is_ratio
    written = _as_written(rule, keys)
    limit = np.array(
        [rows[side].fill_null(np.inf * sign) for side, sign in zip(SIDES, SIGNS, strict=True)]
    )
    limit = limit.reshape(len(SIDES), *used.shape)
    if any(keys.get(key) for key in ("days", "period", "count_history")) and not is_ratio:
        had = rows["assigned"].to_numpy().reshape(used.shape) - used / (size if is_average else 1)
        had[np.abs(had) <= SUMMING * np.abs(used)] = 0.0
        limit -= had
        limit[MAX] = np.where(had > 0, np.maximum(limit[MAX], 0.0), limit[MAX])

    is_share = np.repeat(written.is_share[:, None], len(size), axis=1)
    for cell in rule.listed_shares:
        is_share[tuple(cell)] = True
    if keys.get("of_sent"):
        of_all_sent = limit / np.maximum(used.sum(axis=1, keepdims=True), DUST)
        limit = np.where(
            written.is_share[:, None],
            written.limit[:, None],
            np.where(is_share, of_all_sent, limit),
        )
    elif not is_average:
        limit = np.where(is_share, limit / size, limit)

    # A new segment gets the bound of the key or, if that is no number, the lowest maximum of all.
    is_empty = np.array(rule.size) == 0
    for_new = written.limit.copy()
    if keys.get("bounds") is not None or written.is_column:
        lowest = np.where(is_share[MAX] | is_empty[:, None], np.inf, limit[MAX]).min(axis=0)
        for_new[MAX] = np.where(np.isfinite(for_new[MAX]), for_new[MAX], lowest)
    limit[:, is_empty] = for_new[:, None]
    limit = np.concatenate([limit, for_new[:, None]], axis=1)
    is_share = np.concatenate([is_share, written.is_share[:, None]], axis=1)
    if keys.get("report_only"):
        limit[:] = _NO_BOUND[:, None]

    relative = (is_ratio | (is_share & bool(keys.get("of_sent")))) & np.isfinite(limit)
    return Bounds(
        limit=limit,
        per_customer=(is_share | is_average) & ~relative,
        relative=relative,
        penalty=keys.get("penalty") or np.inf,
        is_average=is_average,
        is_ratio=is_ratio,
    )


class _Written(NamedTuple):
    """The keys `min` and `max`, as sides x slots."""

    limit: Floats
    is_share: Bools
    is_column: bool  # anywhere


def _as_written(rule: Priced, keys: dict[str, Any]) -> _Written:
    limit = np.repeat(_NO_BOUND, len(rule.subjects), axis=1)
    is_share = np.zeros(limit.shape, bool)
    is_column = False
    for side, key in enumerate(SIDES):
        for slot, subject in enumerate(rule.subjects):
            bound = keys.get(key)
            bound = bound.get(subject) if isinstance(bound, Mapping) else bound
            if values.is_column(bound):
                is_column = True
            elif (share := values.share(bound)) is not None:
                limit[side, slot] = share
                is_share[side, slot] = True
            elif bound is not None:
                limit[side, slot] = bound
    return _Written(limit, is_share, is_column)


def _of_similarity(rule: Priced, keys: dict[str, Any]) -> Bounds:
    """The range that the solved segments span, widened by half of the room that they left."""
    size = np.maximum(rule.size, 1)[:, None]
    is_average = keys.get("average", True)
    value = np.array(rule.used) / (size if is_average else 1)
    low = value.min(axis=0)
    high = value.max(axis=0)
    ratio = keys.get("ratio", 1.0)
    gap = keys.get("gap", 0.0)
    if not isinstance(ratio, Mapping) and not isinstance(gap, Mapping):
        room = np.maximum(ratio * low + gap - high, 0.0)
        low = low - room / (2 * max(ratio, 1.0))
        high = high + room / 2
    band = (
        np.array([low, high])[:, None]
        / np.r_[np.ones_like(size) if is_average else size, [[np.inf]]]
    )
    band[:, -1] = np.array([low, high]) if is_average else _NO_BOUND
    if keys.get("report_only"):
        band[:] = _NO_BOUND[:, None]
    return Bounds(
        limit=band,
        per_customer=np.ones(band.shape, bool),
        relative=np.zeros(band.shape, bool),
        penalty=keys.get("penalty") or np.inf,
        is_average=is_average,
        is_band=True,
    )
