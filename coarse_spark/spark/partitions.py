"""Giving each of a few groups a partition of its own, which Spark's hash would leave to chance."""

from itertools import count

_WORD = 2**32
_SPARK_SEED = 42
_INT_BYTES = 4


def partition_keys(partitions: int) -> list[int]:
    """Find a key for each partition.

    Args:
        partitions: The number of partitions.

    Returns:
        For each partition, the lowest `int` from 0 that `repartition` sends there.
    """
    return [_first_key(partition, partitions) for partition in range(partitions)]


def _first_key(partition: int, partitions: int) -> int:
    return next(key for key in count() if _spark_hash(key) % partitions == partition)


def _spark_hash(value: int) -> int:
    """Murmur3 of one 32-bit integer, with Spark's seed, as a signed integer. The other constants are Murmur3's."""
    block = (_rotated(value * 0xCC9E2D51, 15) * 0x1B873593) % _WORD
    state = (_rotated(_SPARK_SEED ^ block, 13) * 5 + 0xE6546B64) % _WORD
    state ^= _INT_BYTES
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = ((state ^ (state >> shift)) * factor) % _WORD
    return state - _WORD if state >= _WORD // 2 else state


def _rotated(value: int, bits: int) -> int:
    """The low 32 bits of `value`, rotated to the left."""
    value %= _WORD
    return ((value << bits) | (value >> (32 - bits))) % _WORD
