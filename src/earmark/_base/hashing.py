"""64-bit keys: mixing them, and numbering the distinct ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from earmark._base.jit import kernel, step


@step
def mix(key: np.uint64, word: int) -> np.uint64:
    """SplitMix64's finalizer, applied to a key and one more word."""
    z = np.uint64(key) + np.uint64(0x9E3779B97F4A7C15) * np.uint64(word + 1)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def factorize(keys: NDArray[np.uint64]) -> tuple[NDArray[Any], NDArray[Any]]:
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
