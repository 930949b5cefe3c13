"""Identifiers and category labels: how they match, how they sort, and the random stream that each one keys."""

import hashlib
import secrets
import unicodedata
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import LONG_RUN, Array, Codes, Flags, Floats, Ints, Seeds, look_up, plain
from fastpop.errors import InputError
from fastpop.tables.columns import for_output, is_binary, is_compound, is_text, joined, spelt_out, to_chunks

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"

WORD = r"(^|[^\pL\pN])\pL{2,}($|[^\pL\pN])"
DENSE_ENOUGH = 16  # numbers to each identifier: such a table is still quicker than hashing
EXACT_FLOATS = 2.0**53  # beyond it, floats skip whole numbers


def positions(indices: pa.Array) -> Codes:
    """Return Arrow indices as codes, with -1 for null."""
    indices = indices.cast(pa.int32())
    return plain(
        (pc.fill_null(indices, -1) if indices.null_count else indices).to_numpy(zero_copy_only=False), np.int32
    )


def recode(codes: Array, mapping: Array) -> Codes:
    """Return ``mapping[codes]``, with -1 staying -1."""
    table = np.append(mapping, -1).astype(np.int32)
    return look_up(table, codes) if np.size(codes) > LONG_RUN else table.take(codes)


def as_labels(column: pd.Series) -> pa.Array:
    """Convert distinct values. Text is composed (NFC), so that both spellings of an accent are one."""
    return _composed(for_output(column))


def _composed(values: pa.Array) -> pa.Array:
    if not is_text(values) or pc.all(pc.string_is_ascii(values), min_count=0).as_py():
        return values
    # Arrow's own utf8_normalize only ever decomposes.
    return pa.array([text and unicodedata.normalize("NFC", text) for text in values.to_pylist()], pa.string())


class Labels:
    """The distinct values of a column. Whole numbers match by value, unless two spellings of one are present."""

    def __init__(self, values: pa.Array) -> None:
        self.values = values.cast(pa.string()) if is_text(values) or pa.types.is_null(values.type) else values

    @classmethod
    def encode(cls, column: pd.Series) -> tuple[Codes, "Labels"]:
        """Return each row's code (-1 where missing) and the labels, in order of first appearance."""
        array = to_chunks(column)
        if pa.types.is_null(array.type):
            return np.full(len(column), -1, np.int32), cls(pa.nulls(0))
        if pa.types.is_dictionary(array.type):  # its codes are quicker to look up than its labels
            array = joined(array)
            encoded = pc.dictionary_encode(array.indices)
            values = array.dictionary.take(encoded.dictionary)
        elif is_compound(array.type) or pa.types.is_float16(array.type):
            encoded = pc.dictionary_encode(spelt_out(column))
            firsts = np.flatnonzero(~repeats(positions(encoded.indices)) & column.notna().to_numpy())
            values = encoded.dictionary if pa.types.is_nested(array.type) else joined(array).take(firsts)
        else:
            is_float = pa.types.is_floating(array.type)  # whose -0 is 0
            encoded = joined(pc.dictionary_encode(pc.add(array, pa.scalar(0, array.type)) if is_float else array))
            values = encoded.dictionary
        codes = positions(encoded.indices)
        composed = _composed(values)
        if composed is values and not values.null_count:
            return codes, cls(values)
        merged = pc.dictionary_encode(composed)
        return recode(codes, positions(merged.indices)), cls(merged.dictionary)

    @classmethod
    def of(cls, values: object) -> "Labels":
        return cls(as_labels(pd.Series(values, dtype=object)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, code: int) -> str:
        return str(self.text[int(code)].as_py())

    def take(self, codes: Array) -> "Labels":
        taken = Labels(self.values.take(codes))
        if "_by_value" in vars(self):
            taken._by_value = self._by_value.take(codes)
        return taken

    @cached_property
    def text(self) -> pa.Array:
        kind = self.values.type
        if is_compound(kind) or is_binary(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
            return spelt_out(self.values.to_pandas())
        if pa.types.is_floating(kind):  # Arrow writes large whole floats with an exponent
            numbers = self.values.to_numpy(zero_copy_only=False).astype(np.float64)
            whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**63)
            integers = pa.array(np.where(whole, numbers, 0).astype(np.int64))
            return pc.if_else(whole, integers.cast(pa.string()), self.values.cast(pa.string()))
        return self.values.cast(pa.string())

    @cached_property
    def numbers(self) -> Floats:
        """Each label's value, or NaN where it is not a number."""
        values = self.values
        if is_text(values):
            values = pc.if_else(pc.match_substring_regex(values, NUMBER), values, None)
        elif is_compound(values.type) or is_binary(values.type) or pa.types.is_temporal(values.type):
            return np.full(len(values), np.nan)
        return plain(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.float64)

    @cached_property
    def _by_value(self) -> pa.Array:
        """Each label without leading zeros or a zero fraction; null where two labels would then be one."""
        if not is_text(self.values):
            return self.text
        if pc.all(pc.ascii_is_decimal(self.text)).as_py():
            keys = pc.utf8_lpad(pc.ascii_ltrim(self.text, "0"), 1, "0")
        else:
            keys = pc.replace_substring_regex(self.text, r"^(-?)0*(\d+?)(\.0*)?$", r"\1\2")
        if keys.equals(self.text):
            return self.text
        codes = positions(pc.dictionary_encode(keys).indices)
        return pc.if_else(np.bincount(codes)[codes] > 1, None, keys)

    def find(self, others: "Labels") -> Codes:
        """Return the code here of each of the other labels, or -1."""
        found = pc.index_in(others.text, self.text)
        if found.null_count:
            found = pc.coalesce(found, pc.index_in(others._by_value, self._by_value, skip_nulls=True))
        return positions(found)

    def order(self) -> Ints:
        """Return the codes sorted by label: whole numbers by value, then the rest as text."""
        if isinstance(self.values.type, pa.BaseExtensionType):  # intervals and periods
            return plain(self.values.to_pandas().argsort(), np.int64)
        keys = pc.coalesce(self._by_value, self.text)
        lengths = pc.if_else(pc.ascii_is_decimal(keys), pc.binary_length(keys), 1 << 30)
        table = pa.table({"length": lengths, "key": keys})
        return plain(pc.sort_indices(table, [("length", "ascending"), ("key", "ascending")]), np.int64)

    def hashes(self) -> Seeds:
        keys = pc.coalesce(self._by_value, self.text).to_numpy(zero_copy_only=False)
        return plain(pd.util.hash_array(keys, categorize=False), np.uint64)


def encode_sorted(column: pd.Series) -> tuple[Codes, Labels]:
    """Encode a column so that the codes do not depend on the order of its rows."""
    codes, labels = Labels.encode(column)
    order = labels.order()
    return recode(codes, np.argsort(order)), labels.take(order)


def find_rows(identifiers: pd.Series, column: pd.Series) -> Codes:
    """Return the row of the ``identifiers``, which are distinct, that each value of a column names; or -1."""
    if all(isinstance(side.dtype, np.dtype) and side.dtype.kind == "i" for side in (identifiers, column)):
        return _find_whole(identifiers.to_numpy(np.int64), column.to_numpy(np.int64))
    codes, labels = Labels.encode(column)
    return recode(codes, Labels.encode(identifiers)[1].find(labels))


def _find_whole(identifiers: Array, values: Array) -> Codes:
    """Identifiers are mostly dense enough for a look-up table, from the lowest to the highest."""
    low = int(identifiers.min()) if len(identifiers) else -1
    high = int(identifiers.max(initial=0))
    is_dense = high - low < DENSE_ENOUGH * len(identifiers)
    if low < 0 or high == np.iinfo(np.int64).max or not is_dense:  # the table needs a number beyond either end
        return pd.Index(identifiers).get_indexer(pd.Index(values)).astype(np.int32)
    below = low - 1
    rows = np.full(high - below + 2, -1, np.int32)  # with a place for all that are below, and all above
    rows[identifiers - below] = np.arange(len(identifiers), dtype=np.int32)
    return rows.take(values.clip(below, high + 1) - below)


def repeats(codes: Array) -> Flags:
    """Mark each row whose code an earlier row has."""
    return plain(pd.Series(codes).duplicated(), np.bool_)


def settle_seed(seed: object) -> int:
    if seed is None:
        return secrets.randbelow(2**31)
    if not isinstance(seed, Integral) or isinstance(seed, bool):
        raise InputError(f"seed must be a whole number, not {seed!r}.")
    return int(seed)


def derive_seed(seed: int, name: str) -> int:
    """Return a seed that depends on both, and fits a TOML integer."""
    return int.from_bytes(hashlib.blake2b(f"{seed}/{name}".encode(), digest_size=8).digest(), "little") >> 1


def draw_start(seed: int, stage: str) -> float:
    """Return a number from [0, 1) that is keyed by the seed and the stage."""
    return (derive_seed(seed, stage) >> 10) / 2**53


def streams(seed: int, stage: str, hashes: Seeds) -> Seeds:
    """Return a random stream for each zone, keyed by the seed, the stage and the zone's identifier."""
    return hashes ^ np.uint64(derive_seed(seed, stage))


def numbered_streams(seed: int, stage: str, count: int) -> Seeds:
    """Return streams for things that have only a position, such as the rows of an array."""
    return streams(seed, stage, pd.util.hash_array(np.arange(count)))


def bare(text: pa.Array) -> pa.Array:
    """Return words as they are compared: without letter case, a last full stop, or the width of East Asian type."""
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.utf8_normalize(text, "NFKD")
    return pc.utf8_rtrim(pc.utf8_lower(text), ".")


def respellings(labels: Labels, codes: Codes) -> Codes | None:
    """Return the commonest spelling of each label, or None if no word is typed in two ways.

    Codes such as 1a and 1A may well be two.
    """
    if not is_text(labels.values):
        return None
    folded = bare(labels.text)
    if folded.equals(labels.text) or pc.count_distinct(folded).as_py() == len(labels):
        return None
    is_word = pc.match_substring_regex(folded, WORD)
    word_of = positions(pc.dictionary_encode(pc.if_else(is_word, folded, labels.text)).indices)
    order = np.lexsort((pc.binary_length(labels.text), -np.bincount(codes + 1, minlength=len(labels) + 1)[1:]))
    usual = order[np.unique(word_of[order], return_index=True)[1]][word_of].astype(np.int32)
    return None if (usual == np.arange(len(labels))).all() else usual


def find_loosely(known: Labels, others: Labels) -> Codes:
    """As ``known.find``. Failing that, a label matches the only one that is the same ``bare`` word."""
    found = known.find(others)
    if (found >= 0).all() or not (is_text(known.values) and is_text(others.values)):
        return found
    folded = bare(known.text)
    codes = positions(pc.dictionary_encode(folded).indices)
    alone = pc.if_else(np.bincount(codes)[codes] > 1, None, folded)
    return np.where(found >= 0, found, positions(pc.index_in(bare(others.text), alone, skip_nulls=True)))
