"""Cross-validated Lassos from Gram matrices alone.

Given the moments of `[1, features, outcome]` for each arm and fold, every fit and every validation
error is arithmetic on those small matrices.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from earmark._base.arrays import Array

_PENALTIES = np.logspace(0, -3, 100)  # of the smallest that zeroes everything, as in LassoCV


def fit(by_fold: Array, folds: Sequence[int]) -> Array:
    """Arms x (1 + features) coefficients from these folds, with the penalty that validates best.

    With several arms this is appendix A.4's model: shared slopes, plus an interaction for each arm
    after the first, and an unpenalized level for each. With one arm it is a plain Lasso.
    """
    whole = by_fold[:, folds].sum(axis=1)
    _, correlation = _centered_system(whole)
    top = np.abs(correlation).max(initial=0.0)
    if top == 0:
        return _coefficients(whole, np.zeros((len(correlation), 1)))[0]
    errors = np.zeros(len(_PENALTIES))
    for k in folds:
        path = _path(whole - by_fold[:, k], top * _PENALTIES)
        residual = np.concatenate([path, -np.ones((*path.shape[:2], 1))], axis=2)
        squares = np.einsum(
            "api,api->p", residual.swapaxes(0, 1) @ by_fold[:, k], residual.swapaxes(0, 1)
        )
        errors += squares / by_fold[:, k, 0, 0].sum()
    return _path(whole, top * _PENALTIES[: errors.argmin() + 1])[-1]


def _centered_system(by_arm: Array) -> tuple[Array, Array]:
    """X'X / n and X'y / n, with each arm's means taken out."""
    arms, count = len(by_arm), by_arm[:, 0, 0]
    centered = by_arm[:, 1:, 1:] - by_arm[:, 1:, :1] * by_arm[:, :1, 1:] / count[:, None, None]
    uses = _slopes_used(arms)
    gram = sum(np.kron(np.outer(u, u), c[:-1, :-1]) for u, c in zip(uses, centered, strict=True))
    correlation = sum(np.kron(u, c[:-1, -1]) for u, c in zip(uses, centered, strict=True))
    return gram / count.sum(), correlation / count.sum()


def _slopes_used(arms: int) -> Array:
    uses = np.eye(arms)
    uses[:, 0] = 1.0
    return uses


def _path(by_arm: Array, penalties: Array) -> Array:
    """scikit-learn wants rows, so give it a square root of the Gram matrix: the same problem."""
    gram, correlation = _centered_system(by_arm)
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-9 * max(values.max(), 1e-6)
    if not kept.any():
        return _coefficients(by_arm, np.zeros((len(gram), len(penalties))))
    root = np.sqrt(values[kept] * kept.sum())
    x, y = (vectors[:, kept] * root).T, vectors[:, kept].T @ correlation / root * kept.sum()
    x, gram, correlation = np.asfortranarray(x), np.ascontiguousarray(x.T @ x), x.T @ y
    with warnings.catch_warnings():  # the tolerance is far tighter than predictions need
        warnings.simplefilter("ignore", ConvergenceWarning)
        given = {"precompute": gram, "Xy": correlation, "check_input": False}
        slopes = lasso_path(x, y, alphas=penalties, tol=1e-10, max_iter=300, **given)[1]
    return _coefficients(by_arm, slopes)


def _coefficients(by_arm: Array, slopes: Array) -> Array:
    """Penalties x arms x (1 + features)."""
    arms, features = len(by_arm), by_arm.shape[1] - 2
    own = np.einsum(
        "ab,bfp->paf", _slopes_used(arms), slopes.reshape(arms, features, slopes.shape[1])
    )
    means = by_arm[:, 0] / by_arm[:, 0, :1]
    level = means[:, -1] - np.einsum("paf,af->pa", own, means[:, 1:-1])
    return np.concatenate([level[:, :, None], own], axis=2)
