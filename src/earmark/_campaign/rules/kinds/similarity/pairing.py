"""Which pairs of segments a similarity rule compares, and with what ratio and gap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark._runtime.arrays import Array, Floats, Ints, concatenate_ranges


class Comparisons(NamedTuple):
    """Comparisons `value(a) <= ratio * value(b) + gap`. Each is one entry of every array.

    `a` and `b` are segments.
    """

    a: Ints
    b: Ints
    slot: Ints
    ratio: Floats
    gap: Floats

    @classmethod
    def joined(cls, lists: Sequence["Comparisons"]) -> "Comparisons":
        return cls(*(np.concatenate(field) for field in zip(*lists, strict=True)))

    def take(self, index: Array) -> "Comparisons":
        return Comparisons(*(field[index] for field in self))

    def excess(self, values: Floats) -> Floats:
        """Return `value(a) - ratio * value(b) - gap`, which is positive for a broken comparison.

        `values` is segments x slots.
        """
        return values[self.a, self.slot] - self.ratio * values[self.b, self.slot] - self.gap

    def missed(self, values: Floats, noise: Floats) -> Floats:
        """Return each comparison's excess, or 0 where the values' rounding error explains it."""
        excess = self.excess(values)
        explained = noise[self.a, self.slot] + self.ratio * noise[self.b, self.slot]
        return np.where(excess > explained, excess, 0)


class RatioLevel(NamedTuple):
    """A grouping of the segments, and the ratio that holds inside its groups.

    Attributes:
        group: Each segment's group.
    """

    group: Ints
    ratio: float


@dataclass(frozen=True)
class Pairing:
    """The comparisons that a similarity rule makes, described without listing them.

    Attributes:
        family: Each segment's family. Segments with the same `per` labels form one, and only they
            are compared. The segments of a family are adjacent.
        within: A level for each `ratio_within` column.
        ratio: Each slot's ratio, for two segments that agree on no such column.
        gap: Each slot's gap.
        ascending: Whether only the comparisons with `a < b` are made.
        listed: The comparisons of the rule's own table, if it has one. They replace all others.
    """

    family: Ints
    within: list[RatioLevel]
    ratio: Floats
    gap: Floats
    ascending: bool
    listed: Comparisons | None = None

    @property
    def largest_family(self) -> int:
        return int(np.bincount(self.family).max())

    def comparisons(self, a: Ints, b: Ints, slot: Ints) -> Comparisons:
        """Return these comparisons, with the ratio and the gap that the rule's keys give them."""
        tightest = np.full(len(a), np.inf)
        for group, ratio in self.within:
            tightest = np.where(group[a] == group[b], np.minimum(tightest, ratio), tightest)
        ratios = np.where(np.isinf(tightest), self.ratio[slot], tightest)
        return Comparisons(a, b, slot, ratios, self.gap[slot])

    def count(self) -> int:
        """Count the comparisons that `all_comparisons` would list."""
        sizes = np.bincount(self.family)
        both_ways = int(sizes @ (sizes - 1)) * len(self.ratio)
        return both_ways // 2 if self.ascending else both_ways

    def all_comparisons(self) -> Comparisons:
        segment = np.arange(len(self.family))
        family_end = np.cumsum(np.bincount(self.family))[self.family]
        later = family_end - segment - 1
        a = np.repeat(segment, later)
        b = concatenate_ranges(segment + 1, later)
        if not self.ascending:
            a, b = np.r_[a, b], np.r_[b, a]
        slots = len(self.ratio)
        return self.comparisons(
            np.repeat(a, slots), np.repeat(b, slots), np.tile(np.arange(slots), len(a))
        )

    def levels(self, slot: int) -> list[RatioLevel]:
        """Return the level of the families, followed by that of each `ratio_within` column."""
        return [RatioLevel(self.family, float(self.ratio[slot])), *self.within]

    def levels_suffice(self, never_negative: bool) -> bool:
        """Say whether it is enough to apply each level's ratio throughout the level's groups.

        That is enough if each comparison's own ratio is the tightest among its levels.
        """
        if self.listed is not None:
            return False
        are_tighter = all(level.ratio <= self.ratio.min() for level in self.within)
        return not self.within or (never_negative and are_tighter)
