"""The default model: every effect is the mean of a posterior that expects most to be nothing.

A list made from posterior means promises what it earns, as picking the largest of them does not
pick luck. The outcome, then each arm's departure from it, is linear in the bent design and in the
predicted outcome. A coefficient is shared by all actions or belongs to one, and is 0 or normal at
one of several scales; how often each scale occurs is learnt for each kind of column. So the data
decide between a few large effects and many small ones. Gibbs sampling runs on Gram matrices alone.
"""

from collections.abc import Sequence

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel, step
from earmark._experiments.experiment import FOLDS, Experiment
from earmark._experiments.features import BEND, PAIR, Design, Rows
from earmark._experiments.predictors import Linear

# The prior, chosen on synthetic experiments of seven kinds.
_ODDS = 1.5  # that any action has any effect
_SHARES = {0.01: 1, 0.04: 1, 0.15: 1, 0.4: 1, 1.0: 3}  # of a group's coefficients that are not 0
_LARGER, _TAIL = 0.45, 0.2  # the odds of a scale twice as large: for a group, and within it
_UNEVEN = 0.25  # of the baseline's spread over its mean
_SWEEPS, _OUTCOME_SWEEPS = 600, 150
_LEVEL, _BASELINE, _OTHERS = 0, 1, 2  # kinds of column, before the design's own
_ACTIVE = {_LEVEL: 0.8, _BASELINE: 0.7, _OTHERS + BEND: 0.1, _OTHERS + PAIR: 0.1}  # by kind


def fit_each(
    design: Design, x: Rows, data: Experiment, fold: Array, sets: Sequence[Sequence[int]], seed: int
) -> list[Linear]:
    """A model from each set of folds."""
    arms, width = len(data.arms), len(design.kinds)
    groups = [(a, k, data.rows_of(a, fold == k)) for a in range(arms) for k in range(FOLDS)]
    moments = np.zeros((arms, FOLDS, width + 2, width + 2))  # of 1, the columns and the outcome
    for a, k, rows in groups:
        for block in design.blocks(rows):
            root, y = np.sqrt(data.weight[block]), data.outcome[block]
            matrix = design.matrix(x.take(block), True)
            matrix *= root[:, None].astype(np.float32)
            ends = np.c_[root, root * y]
            moments[a, k, 1:-1, 1:-1] += matrix.T @ matrix
            moments[a, k][[0, -1], 1:-1] += (crossed := ends.T @ matrix.astype(float))
            moments[a, k][1:-1, [0, -1]] += crossed.T
            moments[a, k][np.ix_([0, -1], [0, -1])] += ends.T @ ends
    lowest = np.array([data.outcome[fold == k].min() for k in range(FOLDS)])
    fits = [
        _Fit(moments[:, own].sum(axis=1), design.kinds, lowest[own].min() >= 0, seed)
        for own in map(list, sets)
    ]
    for a, k, rows in groups:
        own = [fit for fit, folds in zip(fits, sets, strict=True) if k in folds]
        for block in design.blocks(rows):
            _measure_noise(own, a, design.matrix(x.take(block), True), data, block)
    return [fit.effects() for fit in fits]


class _Fit:
    """The outcome model, and what the effects need. Columns: 1, the design's, the baseline."""

    def __init__(self, moments: Array, kinds: Array, positive: bool, seed: int) -> None:
        self.kinds, self.seed = np.r_[_LEVEL, kinds + _OTHERS, _BASELINE], seed % 2**31
        whole, self.size = moments.sum(axis=0), moments[:, 0, 0]
        self.mean = whole[0] / whole[0, 0]
        variance = np.diag(whole) / whole[0, 0] - self.mean**2
        variance[:-1] *= variance[:-1] > 1e-5
        self.scale = np.where(variance > 0, 1 / np.sqrt(np.maximum(variance, 1e-300)), 0.0)
        standard = np.diag(self.scale)
        standard[0] = -self.mean * self.scale
        standard[0, 0] = 1.0
        moments = standard.T @ moments @ standard
        within = (moments - moments[:, :, :1] * moments[:, :1] / self.size[:, None, None]).sum(0)
        gram, cross, total = within[None, 1:-1, 1:-1], within[None, 1:-1, -1], within[-1, -1]
        self.slopes, noise = np.zeros(len(kinds)), max(total / self.size.sum(), 1e-9)
        for _ in range(2 if len(kinds) else 0):  # the second time with the noise that remains
            self.slopes = self._posterior(
                gram, cross, noise * _diagonal(gram), np.ones((1, 1)), kinds, noise, _OUTCOME_SWEEPS
            )[0]
            left = total - 2 * self.slopes @ cross[0] + self.slopes @ gram[0] @ self.slopes
            noise = max(left / self.size.sum(), 1e-9)
        self.noise = noise
        baseline = np.r_[0, self.slopes, 0]
        spread, level = (
            np.sqrt(baseline @ within @ baseline / self.size.sum()),
            self.mean[-1] * self.scale[-1],
        )
        if (
            positive and spread > _UNEVEN * level
        ):  # then an effect is most likely a lift, in percent
            baseline[0] = level
        change = np.c_[np.eye(len(whole)), np.r_[0, -self.slopes, 1]]  # the last is the residual
        change[:, -2] = baseline / max(np.hypot(spread, baseline[0]), 1e-6)
        self.moments, self.to_raw = change.T @ moments @ change, standard @ change
        self.scatter = np.zeros((len(self.size), len(self.kinds)))  # each score's variance

    def effects(self) -> Linear:
        arms = len(self.size)
        gram, cross = self.moments[:, :-1, :-1], self.moments[:, :-1, -1]
        contrasts = np.r_[[np.arange(arms) > 0], np.eye(arms)[1:]][arms == 2 :]
        contrasts = contrasts - (contrasts @ self.size / self.size.sum())[:, None]
        # An arm or a label with no buyer yet is as noisy as the rest, however calm it looks.
        scatter = np.maximum(self.scatter, self.noise * _diagonal(gram))
        found = self._posterior(gram, cross, scatter, contrasts, self.kinds, self.noise, _SWEEPS)
        found[:, 1:-1] += self.slopes
        raw = found @ self.to_raw[:-1, :-1].T / (self.scale[-1] or np.inf)
        return Linear((raw[:, 0] + self.mean[-1]).tolist(), raw[:, 1:].tolist(), bent=True)

    def _posterior(
        self,
        gram: Array,
        cross: Array,
        scatter: Array,
        contrasts: Array,
        kinds: Array,
        noise: float,
        sweeps: int,
    ) -> Array:
        """Arms x columns."""
        error = np.sqrt(noise * len(gram) / self.size.sum())  # of a typical coefficient
        group = 2 * kinds + (np.arange(len(contrasts)) > 0)[:, None]
        scales, mixes, prior = _prior(error, np.bincount(group.ravel()), len(gram) > 1)
        odds = _ODDS if len(gram) > 1 else 1e9
        gram, cross = np.ascontiguousarray(gram), np.array(cross)
        curve = contrasts**2 @ _diagonal(gram)
        spread = np.maximum(contrasts**2 @ scatter / np.maximum(curve, 1e-300), 1e-300)
        mean = _gibbs(
            gram,
            cross,
            contrasts,
            curve,
            spread,
            group,
            mixes,
            prior,
            odds,
            scales,
            sweeps,
            self.seed,
        )
        return contrasts.T @ mean


def _prior(error: float, sizes: Array, of_effects: bool) -> tuple[Array, Array, Array]:
    """The scales, the mixes of them, and each group's chance of each mix."""
    steps = np.arange(int(max(np.log2(3 / error), 5)))
    slabs = np.triu(_TAIL ** (steps - steps[:, None]))
    slabs /= slabs.sum(axis=1, keepdims=True)
    share, slab = np.repeat(list(_SHARES), len(steps)), np.tile(steps, len(_SHARES))
    mixes = np.r_[[np.eye(len(steps) + 1)[0]], np.c_[1 - share, share[:, None] * slabs[slab]]]
    prior = _LARGER**slab * np.repeat(list(_SHARES.values()), len(steps))
    prior = prior * (share * np.maximum(sizes, 1)[:, None] >= 0.5)  # or it is as good as all zeros
    active = np.array(
        [[_ACTIVE.get(g // 2, 0.55) if of_effects else 0.7] for g in range(len(sizes))]
    )
    prior = np.c_[1 - active, active * prior / prior.sum(axis=1, keepdims=True)]
    return error * np.r_[0, 2.0**steps], mixes, prior


def _diagonal(gram: Array) -> Array:
    return np.maximum(np.diagonal(gram, axis1=1, axis2=2), 0.0)


def _measure_noise(
    fits: list[_Fit], arm: int, matrix: Array, data: Experiment, rows: Array
) -> None:
    """Add these rows' squared scores. A cluster's rows, which are adjacent, count as one."""
    to_raw = np.stack([fit.to_raw[:, -2:] for fit in fits], axis=2)  # baseline and residual
    both = (matrix @ to_raw[1:-1].reshape(-1, 2 * len(fits)).astype(np.float32)).astype(float)
    both = both.reshape(len(rows), 2, -1) + to_raw[0] + data.outcome[rows, None, None] * to_raw[-1]
    levels = [fit.moments[arm, 0, -1] / fit.size[arm] for fit in fits]
    residual = (both[:, 1] - levels) * data.weight[rows, None]
    if data.cluster is None:
        squares = (residual**2).astype(np.float32).T
        plain, first, second = squares.sum(axis=1), squares @ matrix, squares @ matrix**2
    for k, fit in enumerate(fits):
        mean, scale = fit.mean[1:-1], fit.scale[1:-1]
        if data.cluster is None:
            middle = (second[k] - 2 * mean * first[k] + mean**2 * plain[k]) * scale**2
            fit.scatter[arm] += np.r_[plain[k], middle, squares[k] @ both[:, 0, k] ** 2]
        else:
            columns = np.c_[np.ones(len(rows)), (matrix - mean) * scale, both[:, 0, k]]
            starts = np.flatnonzero(np.diff(data.cluster[rows], prepend=-1))
            sums = np.add.reduceat(columns * residual[:, k, None], starts)
            fit.scatter[arm] += (sums**2).sum(axis=0)


@kernel
def _gibbs(
    gram: Array,
    pull: Array,
    contrasts: Array,
    curve: Array,
    noise: Array,
    group: Array,
    mixes: Array,
    prior: Array,
    odds: float,
    scales: Array,
    sweeps: int,
    seed: int,
) -> Array:
    """Contrasts x columns. `pull` starts as X'y, and is kept at X'(y - Xb).

    Each group of coefficients draws one of the `mixes` of scales, the first being all zeros. `odds`
    are those of any effect at all, beforehand.
    """
    np.random.seed(seed)
    value, total = np.zeros(curve.shape), np.zeros(curve.shape)
    mix = np.zeros(len(prior), np.int64)
    like, chance = np.zeros(len(scales)), np.zeros(len(scales))
    order = np.argsort(group.ravel(), kind="mergesort")
    start = np.searchsorted(group.ravel()[order], np.arange(len(prior) + 1))
    first, log_odds = -4 * (sweeps // 16), np.log(odds)
    for sweep in range(first, sweeps):
        for g in range(len(prior)):
            members = order[start[g] : start[g + 1]]
            if sweep % 4 == 0:
                evidence = np.log(prior[g] + 1e-300)
                for k in members:
                    c, j = divmod(k, curve.shape[1])
                    if curve[c, j] > 1e-6:
                        _likelihoods(pull, contrasts, curve, noise, value, scales, c, j, like)
                        for h in range(len(mixes)):
                            mass = 1e-300
                            for s in range(len(scales)):
                                mass += mixes[h, s] * like[s]
                            evidence[h] += np.log(mass)
                top = evidence.max()
                if sweep == first:  # every coefficient is still 0
                    log_odds += (
                        top + np.log(np.exp(evidence - top).sum() * prior[g, 0]) - evidence[0]
                    )
                    continue
                mix[g] = _draw(np.exp(evidence - top))
            for k in members:
                c, j = divmod(k, curve.shape[1])
                if curve[c, j] <= 1e-6 or (mix[g] == 0 and value[c, j] == 0):
                    continue
                alone, error = _likelihoods(
                    pull, contrasts, curve, noise, value, scales, c, j, like
                )
                mass, kept = 0.0, 0.0
                for s in range(len(scales)):
                    chance[s] = mixes[mix[g], s] * (like[s] + 1e-300)
                    mass += chance[s]
                    kept += chance[s] * scales[s] ** 2 / (error + scales[s] ** 2)
                total[c, j] += alone * kept / mass if sweep >= 0 else 0.0
                variance = scales[_draw(chance)] ** 2
                keep = variance / (error + variance)
                new = keep * alone + np.sqrt(keep * error) * np.random.randn()
                for a in range(len(gram) if new != value[c, j] else 0):
                    change = (new - value[c, j]) * contrasts[c, a]
                    for i in range(pull.shape[1]):
                        pull[a, i] -= change * gram[a, j, i]
                value[c, j] = new
    return total / sweeps / (1 + np.exp(-log_odds))


@step
def _likelihoods(
    pull: Array,
    contrasts: Array,
    curve: Array,
    noise: Array,
    value: Array,
    scales: Array,
    c: int,
    j: int,
    like: Array,
) -> tuple[float, float]:
    """Fill `like` by scale. Return the estimate given the others, and its variance."""
    alone, error = value[c, j], noise[c, j] / curve[c, j]
    for a in range(len(pull)):
        alone += contrasts[c, a] * pull[a, j] / curve[c, j]
    widest = error + scales[-1] ** 2
    for s in range(len(scales)):
        wide = error + scales[s] ** 2
        like[s] = np.exp(0.5 * alone**2 * (1 / widest - 1 / wide)) * np.sqrt(widest / wide)
    return alone, error


@step
def _draw(chance: Array) -> int:
    k, left = 0, np.random.random() * chance.sum() - chance[0]
    while left > 0 and k < len(chance) - 1:
        k += 1
        left -= chance[k]
    return k
