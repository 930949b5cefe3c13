"""Numbers are spelt four digits at a time, and a joined file's checksum is worked out from those of its parts."""

import zlib

import pyarrow as pa

from fastpop.output.lines import Fields, Lines, join_csv, spelt_lines


def test_numbers_are_spelt_as_python_does_at_every_length():
    numbers = [sign * (10**digits + step) for digits in range(19) for step in (-1, 0, 7) for sign in (1, -1)]
    numbers += [2**63 - 1, -(2**63)]
    text = b"".join(map(bytes, spelt_lines([Fields(pa.array(numbers))])))
    assert text.decode().split() == list(map(str, numbers))


def test_the_checksum_of_joined_parts_is_that_of_the_file(tmp_path):
    parts = {}
    for rows in (3, 0, 70_001, 1):
        path = tmp_path / f"{rows}.csv"
        parts[path] = Lines(pa.table({"n": pa.array(range(rows), pa.int64())}), None).write(path)
    spans, checksum = join_csv(parts, tmp_path / "joined.csv")
    content = (tmp_path / "joined.csv").read_bytes()
    assert checksum == zlib.crc32(content)
    assert [content[start:end].count(b"\n") for start, end in spans] == [3, 0, 70_001, 1]
    assert not any(path.exists() for path in parts)
