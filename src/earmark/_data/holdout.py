"""The control group of a campaign: drawn from id and seed, so a customer's lot never changes."""

from typing import NamedTuple

from earmark._base.arrays import Array
from earmark._base.hashing import fractions, mix_all
from earmark._data.ids import part_keys
from earmark._data.parts import Part

_SALT = 2**40  # apart from the hashes that break ties


class Holdout(NamedTuple):
    share: float
    column: str
    seed: int

    def holds(self, keys: Array) -> Array:
        return fractions(mix_all(keys, _SALT)) < self.share


def draw_keys(part: Part, holdout: Holdout) -> Array:
    return part_keys(part, holdout.column, holdout.seed)


def held_out(part: Part, holdout: Holdout) -> Array:
    return holdout.holds(draw_keys(part, holdout))
