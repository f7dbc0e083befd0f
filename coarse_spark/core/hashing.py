"""Random numbers drawn from a customer's key, so that no partitioning or retry can change them."""

import math

import numpy as np

from coarse_spark.core.curves import Array

_POISSON_TERMS = 12  # 16 random bits cannot reach the tail beyond these
_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(_POISSON_TERMS)])
_POISSON_BY_16_BITS = np.searchsorted(_POISSON_CDF, (np.arange(2**16) + 0.5) / 2**16).astype(np.uint8)
_DRAWS_PER_HASH = 4  # a hash has 64 bits, and a Poisson draw takes 16
_FIRST_NORMAL_STREAM = 2**32  # far above the streams of the Poisson draws


def mix(keys: Array, stream: int | Array = 0) -> Array:
    """Hash keys by SplitMix64, whose constants these are.

    Args:
        keys: Integers.
        stream: The number of a stream of draws, or an array of them that broadcasts against the keys.

    Returns:
        64 well-scrambled bits for each key and stream.
    """
    offset = (np.atleast_1d(stream).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = keys.astype(np.uint64) + offset
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hash_rows(keys: Array, rows: Array) -> Array:
    """Hash each key together with its column of numbers.

    Args:
        keys: (N,) integers.
        rows: (rows, N) numbers. They count in single precision, which hides how they were added up.

    Returns:
        (N,) hashes.
    """
    bits = mix(keys)
    for row in rows:
        # Equal values need equal bits: every NaN becomes infinity, and adding 0.0 turns -0.0 into 0.0.
        bits = mix(bits ^ np.where(np.isnan(row), np.inf, row + 0.0).astype(np.float32).view(np.uint32))
    return bits


def uniform(keys: Array, stream: int | Array = 0) -> Array:
    """Draw a number strictly between 0 and 1 for each key and stream, from the top 52 bits of `mix`."""
    return ((mix(keys, stream) >> np.uint64(12)) + 0.5) / 2**52


def poisson(keys: Array, draws: range) -> Array:
    """Draw the bootstrap's Poisson(1) weights.

    Args:
        keys: (N,) integers.
        draws: The consecutive numbers of the draws.

    Returns:
        (N, draws) weights.
    """
    first_stream, skipped = divmod(draws.start, _DRAWS_PER_HASH)
    end_stream = (draws.stop + _DRAWS_PER_HASH - 1) // _DRAWS_PER_HASH
    bits = mix(keys[:, None], np.arange(first_stream, end_stream)).view(np.uint16)
    return _POISSON_BY_16_BITS.take(bits[:, skipped : skipped + len(draws)]).astype(float)


def normal(keys: Array, draw: int, count: int) -> Array:
    """Draw standard normals, by the Box-Muller transform.

    Args:
        keys: (N,) integers.
        draw: The number of the draw.
        count: How many normals each key gets in a draw.

    Returns:
        (count, N) normals.
    """
    streams = (_FIRST_NORMAL_STREAM + 2 * (draw * count + np.arange(count)))[:, None]
    return np.sqrt(-2 * np.log(uniform(keys, streams))) * np.cos(2 * np.pi * uniform(keys, streams + 1))
