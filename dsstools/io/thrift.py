"""Thrift's compact protocol, in which a Parquet file describes itself."""

from collections.abc import Mapping, Sequence

I32, I64, BINARY, LIST, STRUCT = 5, 6, 8, 9, 12

Value = tuple[int, bytes]
"""One of those types, and a value of it."""


def varint(number: int) -> bytes:
    digits = bytearray()
    while number > 127:
        digits.append(number & 127 | 128)
        number >>= 7
    digits.append(number)
    return bytes(digits)


def i32(number: int) -> Value:
    return I32, varint(2 * number)  # The zigzag code of a number that is not negative.


def i64(number: int) -> Value:
    return I64, varint(2 * number)


def binary(data: bytes) -> Value:
    return BINARY, varint(len(data)) + data


def text(words: str) -> Value:
    return binary(words.encode())


def array(kind: int, items: Sequence[Value]) -> Value:
    count = len(items)
    head = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + varint(count)
    return LIST, b"".join([head, *(encoded for _, encoded in items)])


def struct(fields: Mapping[int, Value]) -> Value:
    parts, previous = [], 0
    for number, (kind, encoded) in fields.items():
        parts += [bytes([(number - previous) << 4 | kind]), encoded]
        previous = number
    return STRUCT, b"".join([*parts, b"\0"])
