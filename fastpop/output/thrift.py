"""As much of Thrift's compact protocol as Parquet's headers need.

Values stay encoded, so the fields that Arrow has written can be taken over without knowing what they mean.
"""

from collections.abc import Mapping, Sequence

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, STRUCT = 1, 2, 3, 4, 5, 6, 7, 8, 9, 12  # the kinds of value
FIXED_BYTES = {TRUE: 0, FALSE: 0, BYTE: 1, DOUBLE: 8}  # a field's truth is told by its kind alone
LONG_LIST = 15  # a length that the head of a list has no room for

Value = tuple[int, bytes]  # its kind, and its encoding


def varint(number: int) -> bytes:
    """Seven bits to a byte, the lowest first. The eighth says that more follow."""
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def i32(number: int) -> Value:
    """The number is not negative, so its zigzag form is its double."""
    return I32, varint(2 * number)


def i64(number: int) -> Value:
    return I64, varint(2 * number)


def text(string: str) -> Value:
    return binary(string.encode())


def binary(content: bytes) -> Value:
    return BINARY, varint(len(content)) + content


def list_of(items: Sequence[Value]) -> Value:
    head = bytes([min(len(items), LONG_LIST) << 4 | items[0][0]])
    length = varint(len(items)) if len(items) >= LONG_LIST else b""
    return LIST, b"".join([head, length, *(encoded for _, encoded in items)])


def struct(fields: Mapping[int, Value]) -> Value:
    """The fields' numbers ascend, by steps of at most 15."""
    encoded = bytearray()
    last = 0
    for number, (kind, value) in fields.items():
        encoded.append((number - last) << 4 | kind)
        encoded += value
        last = number
    encoded.append(0)
    return STRUCT, bytes(encoded)


def number_of(value: Value) -> int:
    return _read_varint(value[1], 0)[0] // 2


def fields_of(value: Value) -> dict[int, Value]:
    return _read_struct(value[1], 0)[0]


def items_of(value: Value) -> list[Value]:
    return _read_list(value[1], 0)[0]


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    """Like the other readers, also return where the value ends."""
    number = shift = 0
    while data[at] > 0x7F:
        number |= (data[at] & 0x7F) << shift
        shift += 7
        at += 1
    return number | data[at] << shift, at + 1


def _read_struct(data: bytes, at: int) -> tuple[dict[int, Value], int]:
    fields = {}
    number = 0
    while head := data[at]:
        step, kind = divmod(head, 16)
        at += 1
        number += step
        if not step:
            zigzag, at = _read_varint(data, at)
            number = zigzag // 2
        fields[number], at = _read(kind, data, at)
    return fields, at + 1


def _read_list(data: bytes, at: int) -> tuple[list[Value], int]:
    length, kind = divmod(data[at], 16)
    at += 1
    if length == LONG_LIST:
        length, at = _read_varint(data, at)
    items = []
    for _ in range(length):
        item, at = _read(BYTE if kind in (TRUE, FALSE) else kind, data, at)
        items.append(item)
    return items, at


def _read(kind: int, data: bytes, start: int) -> tuple[Value, int]:
    if kind in (I16, I32, I64):
        end = _read_varint(data, start)[1]
    elif kind == BINARY:
        end = sum(_read_varint(data, start))
    elif kind == LIST:
        end = _read_list(data, start)[1]
    elif kind == STRUCT:
        end = _read_struct(data, start)[1]
    else:
        end = start + FIXED_BYTES[kind]
    return (kind, data[start:end]), end
