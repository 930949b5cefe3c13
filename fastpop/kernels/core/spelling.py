"""Whole numbers as the bytes of a file: packed for Parquet, and spelt out for CSV."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel

WORD = 32  # bits. With fewer than as many waiting, another value always fits into 64

ZERO, MINUS, COMMA, LINE_END = b"0-,\n"
LONGEST_NUMBER = len(str(-(2**63)))  # bytes
NO_LABELS = -1
TEN = np.uint64(10)
HUNDRED = np.uint64(100)


@kernel
def pack_codes(codes: Codes, positions: Codes, width: int, words: Array, present: Array) -> int:
    """Pack ``codes[positions]`` into ``words`` (uint32), at ``width`` bits each, and return how many those are.

    A negative code is no value, and is left out. ``present`` (uint8) gets a 1 for each position that has a value.
    The words need room for two more than they are to hold.
    """
    values = np.empty(len(positions) + 1, np.uint32)
    packed = 0
    for i in range(len(positions)):
        values[i] = codes[np.uint32(positions[i])]
    for i in range(len(positions)):
        present[i] = np.int32(values[i]) >= 0
        packed += int(present[i])
    if packed < len(positions):
        packed = 0
        for i in range(len(positions)):  # without a branch, since gaps come at random
            values[np.uint64(packed)] = values[i]
            packed += int(present[i])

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


class Spellings(NamedTuple):
    first: Ints  # (columns) the label that a column's code 0 stands for, or NO_LABELS for a column of numbers
    starts: Ints  # (labels + 1) in the text
    text: Array  # (bytes) uint8


@kernel
def spell_lines(cells: Ints, is_known: Flags, spellings: Spellings, lines: Array, lengths: Ints) -> int:
    """Write a row of the ``cells`` (columns, rows) into ``lines`` (uint8) for each of ``lengths``. Return the bytes."""
    end = 0
    for row in range(len(lengths)):
        start = end
        for column in range(len(cells)):
            if is_known[column, row]:
                first = spellings.first[column]
                if first == NO_LABELS:
                    end = _append_number(cells[column, row], lines, end)
                else:
                    end = _append_label(first + cells[column, row], spellings, lines, end)
            lines[np.uint64(end)] = COMMA
            end += 1
        lines[end - 1] = LINE_END
        lengths[row] = end - start
    return end


@inlined
def _append_label(label: int, spellings: Spellings, lines: Array, end: int) -> int:
    first, length = spellings.starts[label], spellings.starts[label + 1] - spellings.starts[label]
    for at in range(length):
        lines[np.uint64(end + at)] = spellings.text[np.uint64(first + at)]
    return end + length


@inlined
def _append_number(number: int, lines: Array, end: int) -> int:
    """Count the digits, and write them from the last, two for each division."""
    if 0 <= number < 10:  # as most codes are
        lines[np.uint64(end)] = ZERO + number
        return end + 1
    if number < 0:
        lines[end] = MINUS
        end += 1
    rest = np.uint64(~number) + np.uint64(1) if number < 0 else np.uint64(number)  # -number could overflow
    start = end
    power = np.uint64(1)
    while power <= rest:
        power *= TEN
        end += 1
    at = end
    while rest >= TEN:
        pair = rest % HUNDRED
        rest //= HUNDRED
        lines[np.uint64(at - 1)] = np.uint64(ZERO) + pair % TEN
        lines[np.uint64(at - 2)] = np.uint64(ZERO) + pair // TEN
        at -= 2
    if at > start:
        lines[np.uint64(start)] = np.uint64(ZERO) + rest
    return end
