"""Measured gain as more customers are contacted, best scores first, each with their best action."""

from typing import NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Floats, Ints
from earmark._experiments.intervals import Mean, mean_of

_STEPS = 20
_DECILES = 10


class Curves(NamedTuple):
    curve: pl.DataFrame
    deciles: pl.DataFrame


def by_score(promise: Floats, gain: Floats, cost: Floats, cluster: Ints | None) -> Curves:
    """From rows x actions. A promise of -inf cannot be measured."""
    best = (np.arange(len(promise)), promise.argmax(axis=1))
    is_scored = np.isfinite(promise[best])
    promised = np.where(is_scored, promise[best], 0.0)
    earned = np.where(is_scored, gain[best], 0.0)
    spent = np.where(is_scored, cost[best], 0.0)
    luck = np.random.default_rng(0).random(len(promise))
    rank = np.argsort(np.lexsort((luck, -promise[best]))) / max(is_scored.sum(), 1)
    untargeted = _gain_without_targeting(promise, gain)

    curve = []
    for share in np.arange(_STEPS + 1) / _STEPS:
        is_sent = rank < share
        curve.append(
            {
                "share": share,
                "spend": np.mean(spent * is_sent),
                "predicted": np.mean(promised * is_sent),
                **_columns(mean_of(earned * is_sent, cluster)),
                "no_targeting": share * untargeted,
            }
        )
    deciles = []
    for decile in range(_DECILES):
        if (rows := (_DECILES * rank).astype(int) == decile).any():
            measured = mean_of(earned[rows], None if cluster is None else cluster[rows])
            predicted = promised[rows].mean()
            deciles.append({"decile": decile + 1, "predicted": predicted, **_columns(measured)})
    return Curves(pl.DataFrame(curve), pl.DataFrame(deciles))


def _gain_without_targeting(promise: Floats, gain: Floats) -> float:
    """If everyone gets the action that the scores rate best on average."""
    is_open = np.isfinite(promise)
    action = np.where(is_open, promise, 0.0).sum(axis=0).argmax()
    return float(np.mean(gain[:, action] * is_open[:, action]))


def _columns(measured: Mean) -> dict[str, float]:
    return {"measured": measured.value, "low": measured.low, "high": measured.high}
