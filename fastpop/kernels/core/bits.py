"""Packs small whole numbers into a stream of bits, the lowest bit first, as Parquet's pages hold them."""

import numpy as np

from fastpop.arrays import Array, Codes
from fastpop.kernels.core.jit import helper, kernel

WORD = 32  # bits. With fewer than as many waiting, another value always fits into 64


@kernel
def pack_codes(codes: Codes, positions: Codes, width: int, words: Array, present: Array) -> int:
    """Pack ``codes[positions]`` into ``words`` (uint32), at ``width`` bits each, and return how many those are.

    A negative code is no value, and is left out. ``present`` (uint8) gets a 1 for each position that has a value.
    The words need room for two more than they are to hold.
    """
    values = np.empty(len(positions) + 1, np.uint32)
    packed = 0
    for i in range(len(positions)):  # without a branch, since gaps come at random
        code = codes[np.uint32(positions[i])]
        present[i] = code >= 0
        values[np.uint64(packed)] = code
        packed += code >= 0

    # Joining neighbours runs on vectors, and leaves less to the loop that cannot.
    count = packed
    pairs = np.empty(count // 2 + 2, np.uint32)
    while 2 * width <= WORD:
        values[count] = 0
        count = (count + 1) // 2
        _join_pairs(values, np.uint32(width), pairs[:count])
        values, pairs = pairs, values
        width *= 2
    _append(values[:count], np.uint64(width), words)
    return packed


@helper
def _join_pairs(values: Array, width: np.uint32, pairs: Array) -> None:
    for i in range(len(pairs)):
        pairs[i] = values[2 * i] | np.uint32(values[2 * i + 1] << width)


@helper
def _append(values: Array, width: np.uint64, words: Array) -> None:
    waiting = np.uint64(0)
    bits = np.uint64(0)
    word = np.uint64(0)
    for value in values:
        waiting |= np.uint64(value) << bits
        bits += width
        words[word] = np.uint32(waiting)
        waiting >>= bits & np.uint64(WORD)
        word += bits // np.uint64(WORD)
        bits %= np.uint64(WORD)
    words[word] = np.uint32(waiting)
