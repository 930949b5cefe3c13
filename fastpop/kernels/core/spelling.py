"""Whole numbers as the bytes of a file: packed for Parquet, and spelt out for CSV."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.vectors import LANES, filled, load, store

WORD_SHIFT = 5
WORD = 1 << WORD_SHIFT  # bits. With fewer than as many waiting, as many again fit into a lane
LOW_WORD = (1 << WORD) - 1

ZERO, MINUS, COMMA, LINE_END = b"0-,\n"
LONGEST_NUMBER = len(str(-(2**63)))  # bytes
NO_LABELS = -1
TEN = np.uint64(10)
HUNDRED = np.uint64(100)


class Streams(NamedTuple):
    """Columns of codes, each of which is packed into its own run of bits."""

    codes: Codes  # (streams, originals) a negative one is no value, and is left out
    widths: Ints  # (streams) bits for each code; they ascend, and the last is at most 31
    starts: Ints  # (streams) in the words. Each needs room for one word more than it is to hold


@kernel
def pack_codes(streams: Streams, positions: Codes, words: Array, bits: Ints) -> None:
    """Pack each stream's ``codes[positions]`` into ``words`` (uint32), and set how many ``bits`` that takes.

    Streams run side by side, one in each lane. A lane gathers bits until it has a whole word.
    """
    entries = np.empty((streams.codes.shape[1], LANES), np.int64)
    lanes = np.empty((2, LANES), np.int64)
    for first in range(0, len(bits), LANES):
        last = min(first + LANES, len(bits)) - 1
        for lane in range(LANES):
            stream = min(first + lane, last)  # spare lanes repeat the last
            lanes[0, lane] = streams.starts[stream]
            _lay_entries(streams.codes[stream], streams.widths[stream], entries, lane)
        _pack_lanes(entries, positions, WORD // streams.widths[last], words, lanes)
        for stream in range(first, last + 1):
            bits[stream] = (lanes[0, stream - first] - streams.starts[stream]) * WORD + lanes[1, stream - first]


@inlined
def _lay_entries(codes: Codes, width: int, entries: Ints, lane: int) -> None:
    """An entry has the code in its low word, and the number of its bits in its high word."""
    for original in range(len(codes)):
        entries[original, lane] = int(codes[original]) + (width << WORD) if codes[original] >= 0 else 0


@helper
def _pack_lanes(entries: Ints, positions: Codes, step: int, words: Array, lanes: Ints) -> None:
    """``lanes`` comes with each one's first word. It gets each one's last word, and the bits that are used of that."""
    places = load(lanes, 0)
    waiting = filled(np.int64(0))
    used = filled(np.int64(0))
    for first in range(0, len(positions) + step, step):  # the last turn only stores what is left
        for i in range(np.uint64(first), np.uint64(min(first + step, len(positions)))):
            entry = load(entries, np.uint32(positions[i]))
            waiting += (entry & LOW_WORD) << used
            used += entry >> WORD
        store(places, lanes, 0)
        store(waiting & LOW_WORD, lanes, 1)
        for lane in range(LANES):
            words[np.uint64(lanes[0, lane])] = lanes[1, lane]
        full = used & WORD
        waiting = waiting >> full
        places += used >> WORD_SHIFT
        used -= full
    store(used, lanes, 1)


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
