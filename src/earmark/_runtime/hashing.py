"""Mix 64-bit keys, turn them into uniform numbers, and number the distinct ones.

The mixing is that of SplitMix64: Steele, Lea and Flood, "Fast splittable pseudorandom number
generators", OOPSLA 2014.
"""

import numpy as np

from earmark._runtime.arrays import Floats, Hashes, Ints
from earmark._runtime.jit import inlined, kernel

# These are SplitMix64's constants. Stored holdout draws and the breaking of ties rely on them.
GOLDEN_RATIO = 0x9E3779B97F4A7C15
_FIRST_FACTOR = 0xBF58476D1CE4E5B9
_SECOND_FACTOR = 0x94D049BB133111EB

_FLOAT_BITS = 53
_SMALLEST_TABLE = 16
_BUCKET_SHIFT = 20  # The middle bits pick a bucket, since a shard's keys may share their top ones.


@inlined
def mix(key: np.uint64, word: int | np.uint64) -> np.uint64:
    """Hash a key and one more word into a new key, with SplitMix64's finalizer."""
    z = np.uint64(key) + np.uint64(GOLDEN_RATIO) * (np.uint64(word) + np.uint64(1))
    z = (z ^ (z >> np.uint64(30))) * np.uint64(_FIRST_FACTOR)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(_SECOND_FACTOR)
    return z ^ (z >> np.uint64(31))


def mix_array(keys: Hashes | int, words: Ints | int) -> Hashes:
    """Apply `mix` to arrays."""
    key = np.atleast_1d(keys).astype(np.uint64, copy=False)
    word = np.atleast_1d(words).astype(np.uint64)
    word += np.uint64(1)
    word *= np.uint64(GOLDEN_RATIO)
    z = key + word
    z ^= z >> np.uint64(30)
    z *= np.uint64(_FIRST_FACTOR)
    z ^= z >> np.uint64(27)
    z *= np.uint64(_SECOND_FACTOR)
    z ^= z >> np.uint64(31)
    return z


def mix_int(key: int, word: int) -> int:
    """Apply `mix` to Python's integers, which for a single key are far quicker than arrays."""
    z = (key + GOLDEN_RATIO * (word + 1)) % 2**64
    z = (z ^ z >> 30) * _FIRST_FACTOR % 2**64
    z = (z ^ z >> 27) * _SECOND_FACTOR % 2**64
    return z ^ z >> 31


@inlined
def to_uniform(key: np.uint64) -> float:
    """Turn a well-mixed key into a uniform number in [0, 1)."""
    return float(key >> np.uint64(64 - _FLOAT_BITS)) * 2.0**-_FLOAT_BITS


def to_uniform_array(keys: Hashes) -> Floats:
    return (keys >> np.uint64(64 - _FLOAT_BITS)) * 2.0**-_FLOAT_BITS


@kernel
def factorize(keys: Hashes) -> tuple[Ints, Ints]:
    """Number the distinct values of well-mixed keys, in order of first appearance.

    Return each key's code (keys), and the position at which each code first appears (codes).
    """
    size = _SMALLEST_TABLE
    while size < 2 * len(keys):
        size *= 2
    buckets = np.zeros(size, np.int32)  # This hash table holds a code plus 1, or else 0.
    code = np.empty(len(keys), np.int32)
    first = np.empty(len(keys), np.int64)
    count = 0
    for k in range(len(keys)):
        bucket = np.int64(keys[k] >> np.uint64(_BUCKET_SHIFT)) & (size - 1)
        while buckets[bucket] > 0 and keys[first[buckets[bucket] - 1]] != keys[k]:
            bucket = (bucket + 1) & (size - 1)
        if buckets[bucket] == 0:
            first[count] = k
            count += 1
            buckets[bucket] = count
        code[k] = buckets[bucket] - 1
    return code, first[:count]
