"""Giving each of a few groups a partition of its own, which Spark's hash would leave to chance."""

from itertools import count

_WORD = 2**32


def partition_keys(partitions: int) -> list[int]:
    """For each partition, an `int` that `repartition` sends there."""
    return [next(key for key in count() if _spark_hash(key) % partitions == place) for place in range(partitions)]


def _spark_hash(value: int) -> int:
    """Murmur3 of one 32-bit integer, with Spark's seed."""
    state = 42 ^ (_rotated(value * 0xCC9E2D51, 15) * 0x1B873593 % _WORD)
    state = (_rotated(state, 13) * 5 + 0xE6546B64) % _WORD ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ state >> shift) * factor % _WORD
    return state - _WORD * (state >= _WORD // 2)


def _rotated(value: int, bits: int) -> int:
    value %= _WORD
    return (value << bits | value >> 32 - bits) % _WORD
