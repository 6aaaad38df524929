"""Fitted models, as plain numbers. Each maps rows to their expected outcome under each arm."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from earmark._base.arrays import Array
from earmark._experiments.features import Design, Rows


class Predictor(Protocol):
    def __call__(self, design: Design, x: Rows) -> Array: ...


def predict(predictor: Predictor, design: Design, x: Rows) -> Array:
    return np.vstack([predictor(design, x.take(b)) for b in design.blocks(np.arange(x.size))])


@dataclass(frozen=True)
class Linear:
    levels: list[float]  # by arm
    slopes: list[list[float]]  # arms x columns
    bent: bool = False

    def __call__(self, design: Design, x: Rows) -> Array:
        slopes = np.array(self.slopes).reshape(len(self.levels), -1)
        return design.matrix(x, self.bent).astype(float) @ slopes.T + self.levels


@dataclass(frozen=True)
class Tree:
    """By node. A leaf leads to itself."""

    column: list[int]
    threshold: list[float]
    left: list[int]
    right: list[int]
    value: list[float]
    depth: int

    def __call__(self, matrix: Array) -> Array:
        node, rows = np.zeros(len(matrix), int), np.arange(len(matrix))
        column, threshold = np.array(self.column), np.array(self.threshold)
        child = np.array([self.left, self.right])
        for _ in range(min(self.depth, len(column))):
            node = child[1 * (matrix[rows, column[node]] > threshold[node]), node]
        return np.array(self.value)[node]


@dataclass(frozen=True)
class Forest:
    levels: list[float]
    trees: list[list[Tree]]  # in groups
    weights: list[list[float]]  # groups x arms

    def __call__(self, design: Design, x: Rows) -> Array:
        matrix, found = design.matrix(x), np.tile(self.levels, (x.size, 1))
        for trees, weights in zip(self.trees, self.weights, strict=True):
            found += np.outer(sum((tree(matrix) for tree in trees), np.zeros(x.size)), weights)
        return found


@dataclass(frozen=True)
class Foreign:
    """The user's own estimators, one for each arm."""

    models: list[Any]

    def __call__(self, design: Design, x: Rows) -> Array:
        matrix = design.matrix(x).astype(float)
        return np.column_stack(
            [
                model.predict_proba(matrix) @ model.classes_
                if hasattr(model, "classes_")
                else model.predict(matrix)
                for model in self.models
            ]
        )
