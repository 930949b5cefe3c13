"""Whole numbers as the bytes of a file: packed for Parquet, and spelt out for CSV."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.vectors import LANES, VECTOR_BYTES, filled, load, store

WORD_SHIFT = 5
WORD = 1 << WORD_SHIFT  # bits. With fewer than as many waiting, as many again fit into a lane
LOW_WORD = (1 << WORD) - 1

ZERO, MINUS, COMMA, LINE_END = b"0-,\n"
LONGEST_NUMBER = len(str(-(2**63)))  # bytes
NO_LABELS = -1
GROUP_DIGITS = 4  # that are looked up at once
GROUP = np.uint64(10**GROUP_DIGITS)
DIGITS = np.append(ZERO + np.indices([10] * GROUP_DIGITS).reshape(GROUP_DIGITS, -1).T, np.zeros(VECTOR_BYTES)).astype(
    np.uint8
)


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
    text: Array  # (bytes) uint8, with a vector to spare


@kernel
def spell_lines(cells: Ints, is_known: Flags, spellings: Spellings, lines: Array, lengths: Ints) -> int:
    """Write a row of the ``cells`` (columns, rows) into ``lines`` (uint8) for each of ``lengths``. Return the bytes.

    Text is copied a vector at a time, so the lines need one to spare.
    """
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
    for at in range(0, length, VECTOR_BYTES):
        store(load(spellings.text, np.uint64(first + at)), lines, np.uint64(end + at))
    return end + length


@inlined
def _append_number(number: int, lines: Array, end: int) -> int:
    if 0 <= number < 10:  # as most codes are
        lines[np.uint64(end)] = ZERO + number
        return end + 1
    lines[np.uint64(end)] = MINUS
    end += int(number < 0)
    rest = np.uint64(~number) + np.uint64(1) if number < 0 else np.uint64(number)  # -number could overflow
    if rest < GROUP:
        return _append_first_group(rest, lines, end)
    if rest < GROUP * GROUP:  # as nearly all identifiers are. A division by a constant is far quicker
        return _append_digits(rest % GROUP, GROUP_DIGITS, lines, _append_first_group(rest // GROUP, lines, end))
    power = GROUP * GROUP
    while rest // GROUP >= power:
        power *= GROUP
    end = _append_first_group(rest // power, lines, end)
    while power > np.uint64(1):
        power //= GROUP
        end = _append_digits(rest // power % GROUP, GROUP_DIGITS, lines, end)
    return end


@inlined
def _append_first_group(group: np.uint64, lines: Array, end: int) -> int:
    return _append_digits(group, 1 + int(group >= 10) + int(group >= 100) + int(group >= 1000), lines, end)


@inlined
def _append_digits(group: np.uint64, count: int, lines: Array, end: int) -> int:
    """Append the last ``count`` digits of a group."""
    store(load(DIGITS, np.uint64((np.int64(group) + 1) * GROUP_DIGITS - count)), lines, np.uint64(end))
    return end + count
