"""Packs small whole numbers into a stream of bits, the lowest bit first, as Parquet's pages hold them."""

import numpy as np

from fastpop.arrays import Array, Codes
from fastpop.kernels.core.jit import kernel

WORD = np.uint64(32)  # bits. With at most as many waiting, another code always fits into 64


@kernel
def pack_codes(codes: Codes, positions: Codes, width: int, words: Array, present: Array) -> int:
    """Pack ``codes[positions]`` into ``words`` (uint32), at ``width`` bits each, and return how many those are.

    A negative code is no value, and is left out. ``present`` (uint8) gets a 1 for each position that has a value.
    The words need room for one more than they are to hold.
    """
    waiting = np.uint64(0)
    bits = np.uint64(0)
    word = np.uint64(0)
    packed = 0
    for i in range(len(positions)):  # without a branch, since gaps come at random
        code = codes[np.uint32(positions[i])]
        is_present = code >= 0
        present[i] = is_present
        packed += is_present
        waiting |= np.uint64(max(code, 0)) << bits
        bits += np.uint64(width * is_present)
        words[word] = np.uint32(waiting)
        waiting >>= bits & WORD
        word += bits // WORD
        bits %= WORD
    words[word] = np.uint32(waiting)
    return packed
