"""Spells rows of whole numbers and labels as lines of CSV."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Flags, Ints
from fastpop.kernels.core.jit import inlined, kernel

ZERO, MINUS, COMMA, LINE_END = b"0-,\n"
LONGEST_NUMBER = len(str(-(2**63)))  # bytes
NO_LABELS = -1
TEN = np.uint64(10)
HUNDRED = np.uint64(100)


class Spellings(NamedTuple):
    first: Ints  # (columns) the label that a column's code 0 stands for, or NO_LABELS for a column of numbers
    starts: Ints  # (labels + 1) in the text
    text: Array  # (bytes) uint8


@kernel
def spell_lines(cells: Ints, is_known: Flags, rows: int, spellings: Spellings, lines: Array) -> int:
    """Write the first ``rows`` of the ``cells`` (columns, rows) into ``lines`` (uint8), and return how many bytes."""
    end = 0
    for row in range(rows):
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
    return end


@inlined
def _append_label(label: int, spellings: Spellings, lines: Array, end: int) -> int:
    for at in range(spellings.starts[label], spellings.starts[label + 1]):
        lines[np.uint64(end)] = spellings.text[np.uint64(at)]
        end += 1
    return end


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
