"""Measured gain as more customers are contacted, best scores first, each with their best action."""

import numpy as np
import polars as pl

from earmark._base.arrays import Array
from earmark._experiments.intervals import mean_of

_STEPS = 20


def by_score(
    promise: Array, gain: Array, cost: Array, cluster: Array | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The curve and the deciles, from rows x actions. A promise of -inf cannot be measured."""
    best = np.arange(len(promise)), promise.argmax(axis=1)
    scored = np.isfinite(promise[best])
    promised, earned, spent = (np.where(scored, own[best], 0.0) for own in (promise, gain, cost))
    order = np.lexsort((np.random.default_rng(0).random(len(scored)), -promise[best]))
    rank = np.argsort(order) / max(scored.sum(), 1)
    # Without targeting, a random share gets the action that the scores rate best on average.
    plain = np.where(np.isfinite(promise), promise, 0.0).sum(axis=0).argmax()
    untargeted = float(np.mean(gain[:, plain] * np.isfinite(promise[:, plain])))
    curve, deciles = [], []
    for share in np.arange(_STEPS + 1) / _STEPS:
        found = mean_of(earned * (sent := rank < share), cluster)
        curve.append(
            {"share": share, "spend": np.mean(spent * sent), "predicted": np.mean(promised * sent)}
            | {"measured": found.value, "low": found.low, "high": found.high}
            | {"no_targeting": share * untargeted}
        )
    for decile in range(10):
        if (own := (10 * rank).astype(int) == decile).any():
            found = mean_of(earned[own], None if cluster is None else cluster[own])
            deciles.append(
                {"decile": decile + 1, "predicted": promised[own].mean(), "measured": found.value}
                | {"low": found.low, "high": found.high}
            )
    return pl.DataFrame(curve), pl.DataFrame(deciles)
