"""One customer's locks."""

from collections import defaultdict

import numpy as np
import polars as pl

from earmark._arrivals.arrival import TheirLocks
from earmark._arrivals.plain.values import NeedsTables
from earmark._data.actions import Actions
from earmark._problem.shard import Shard
from earmark._tables.identity import outlines
from earmark._tables.identity_of_one import outline_of


class LocksReader:
    def __init__(self, stored: pl.DataFrame, actions: Actions) -> None:
        ids, names, is_given = stored.get_columns()
        self._ids = ids.cast(pl.String).to_list()
        self._action = np.array([actions.index[name] for name in names], int)
        self._is_given = is_given.to_numpy()
        self._membership = actions.membership
        self._by_outline = defaultdict[str, list[int]](list)
        for lock, outline in enumerate(outlines(ids.cast(pl.String))):
            self._by_outline[outline].append(lock)

    def of(self, id: str, shard: Shard) -> TheirLocks | None:
        if (locks := self._by_outline.get(outline_of(id))) is None:
            return None
        actions = self._action[locks]
        is_given = self._is_given[locks]
        is_respelt = any(self._ids[lock] != id for lock in locks)
        if is_respelt or not np.isin(actions[is_given], shard.option).all():
            raise NeedsTables
        return TheirLocks.of(actions, is_given, self._membership)
