"""64-bit keys: mixing them, numbering the distinct ones, and summing by them."""

from typing import Any

import numpy as np

from earmark._base.arrays import Array
from earmark._base.jit import kernel, step


@step
def mix(key: np.uint64, word: Any) -> np.uint64:
    """SplitMix64's finalizer, applied to a key and one more word."""
    z = np.uint64(key) + np.uint64(0x9E3779B97F4A7C15) * (np.uint64(word) + np.uint64(1))
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def mix_all(keys: Array | int, words: Array | int) -> Array:
    """`mix`, on arrays."""
    key, word = (np.atleast_1d(part).astype(np.uint64, copy=False) for part in (keys, words))
    z = key + np.uint64(0x9E3779B97F4A7C15) * (word + np.uint64(1))
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    z ^= z >> np.uint64(31)
    return z


@step
def fraction(key: np.uint64) -> float:
    """A key as a number in [0, 1)."""
    return float(key >> np.uint64(11)) * 2.0**-53


def fractions(keys: Array) -> Array:
    return (keys >> np.uint64(11)) * 2.0**-53


@kernel
def factorize(keys: Array) -> tuple[Array, Array]:
    """Number well-mixed keys in order of first appearance; also where each first appears."""
    size = 16
    while size < 2 * len(keys):
        size *= 2
    slots = np.zeros(size, np.int32)
    codes, first = np.empty(len(keys), np.int32), np.empty(len(keys), np.int64)
    count = 0
    for i in range(len(keys)):
        slot = np.int64(keys[i] >> np.uint64(20)) & (size - 1)
        while slots[slot] > 0 and keys[first[slots[slot] - 1]] != keys[i]:
            slot = (slot + 1) & (size - 1)
        if slots[slot] == 0:
            first[count] = i
            count += 1
            slots[slot] = count
        codes[i] = slots[slot] - 1
    return codes, first[:count]


def sparse_sums(entries: int) -> tuple[Array, Array]:
    """An empty hash table for `add_at`, with room for this many entries of a matrix."""
    size = 1 << (2 * max(entries, 8) - 1).bit_length()
    return np.zeros(size, np.int64), np.zeros(size)


@step
def add_at(keys: Array, sums: Array, row: int, column: int, value: float) -> bool:
    """Add to one entry. Return whether it is new."""
    key, mask = ((np.int64(row) << 32) | np.int64(column)) + 1, len(keys) - 1
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
    while keys[slot] != 0 and keys[slot] != key:
        slot = (slot + 1) & mask
    new = keys[slot] == 0
    keys[slot] = key
    sums[slot] += value
    return bool(new)


def entries_of(keys: Array, sums: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and values."""
    used = np.flatnonzero(keys)
    key = keys[used] - 1
    return (key >> 32).astype(np.int32), (key & 0xFFFFFFFF).astype(np.int32), sums[used]
