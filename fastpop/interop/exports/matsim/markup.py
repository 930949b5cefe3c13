"""XML that is joined from whole columns of escaped text. A tree builder would take a Python call for each element."""

import gzip
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Floats, Ints, offsets
from fastpop.errors import Findings
from fastpop.output.formats import flattened
from fastpop.tables.columns import is_text, joined

COMPRESSION = 1  # XML shrinks to a twentieth even so, in a third of the time of the default
# A parser would turn the last three into plain spaces or line ends.
ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
FORBIDDEN = "[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]"  # in XML 1.0, even when escaped
NEEDS_CARE = r'[&<>"\x00-\x1f\x{fffe}\x{ffff}]'
Text: TypeAlias = pa.Array  # of large strings, without nulls


def compressed(text: Text | str) -> bytes:
    """A gzip file may have any number of members, so they are compressed side by side. None has a time."""
    if isinstance(text, str):
        return gzip.compress(text.encode(), COMPRESSION, mtime=0)
    _, starts, content = text.buffers()
    first, end = np.frombuffer(starts, np.int64)[[text.offset, text.offset + len(text)]].tolist()
    return gzip.compress(memoryview(content)[first:end], COMPRESSION, mtime=0)


def join(*pieces: str | pa.Array) -> Text:
    """Join row by row. A row in which any piece is missing is empty."""
    typed = [pa.scalar(piece, pa.large_string()) if isinstance(piece, str) else piece for piece in (*pieces, "")]
    return pc.binary_join_element_wise(*typed).fill_null("")


def clock(name: str, seconds: Floats) -> Text:
    """Return an attribute such as 25:30:00, or nothing for NaN."""
    distinct, position = np.unique(np.nan_to_num(seconds, nan=-1).astype(np.int64), return_inverse=True)
    texts = [f' {name}="{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"' * (s >= 0) for s in distinct.tolist()]
    return pa.array(texts, pa.large_string()).take(position)


def plain(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    column = joined(flattened(pa.table([column], ["values"]))[0])
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def java_class(kind: pa.DataType) -> str:
    if pa.types.is_boolean(kind):
        return "Boolean"
    if pa.types.is_floating(kind):
        return "Double"
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return "Long" if kind.bit_width > 32 or kind == pa.uint32() else "Integer"
    return "String"


def in_groups(lines: Text, sizes: Ints) -> pa.Array:
    """Join runs of so many lines. An empty run gives a null."""
    runs = pa.LargeListArray.from_arrays(offsets(sizes), lines, mask=pa.array(sizes == 0))
    return pc.binary_join(runs, pa.scalar("", pa.large_string()))


def escaped(column: pa.Array | pa.ChunkedArray, name: str, findings: Findings) -> pa.Array:
    if pa.types.is_dictionary(column.type) and len((coded := joined(column)).dictionary) < len(column):
        used = coded.dictionary
        if is_text(used) and not pc.any(pc.match_substring_regex(used, FORBIDDEN)).as_py():
            return escaped(used, name, findings).take(coded.indices)
    values = plain(column)
    text = values.cast(pa.large_string())
    if pa.types.is_floating(values.type):  # as Java spells them
        return pc.if_else(pc.is_nan(values), None, pc.replace_substring(text, "inf", "Infinity"))
    if not is_text(values) or not pc.any(pc.match_substring_regex(text, NEEDS_CARE)).as_py():
        return text
    if pc.any(pc.match_substring_regex(text, FORBIDDEN)).as_py():
        findings.warn(f"{name!r} has control characters, which XML cannot hold. They are written as U+FFFD")
        text = pc.replace_substring_regex(text, FORBIDDEN, "\ufffd")
    for sign, escape in ESCAPES.items():
        text = pc.replace_substring(text, sign, escape)
    return text


def attributes(columns: Mapping[str, pa.Array | pa.ChunkedArray], rows: int, findings: Findings) -> Text:
    """A missing value is no attribute."""
    lines = [pa.repeat(pa.scalar("", pa.large_string()), rows)]
    for name, column in columns.items():
        opening = f'name="{escaped(pa.array([name]), name, findings)[0].as_py()}"'
        opening += f' class="java.lang.{java_class(plain(column[:0]).type)}"'
        lines.append(join(f"\t\t\t<attribute {opening}>", escaped(column, name, findings), "</attribute>\n"))
    return join("\t\t<attributes>\n", *lines, "\t\t</attributes>\n")
