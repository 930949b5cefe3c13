"""One gzip stream (RFC 1952) from blocks that are compressed apart, and so can be compressed side by side."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

COMPRESSION = 1  # XML shrinks to a twentieth even so, in a third of the time of the default
HEADER = b"\x1f\x8b\x08" + bytes(6) + b"\xff"  # without a name or a time, so that equal contents give equal bytes
LAST_BLOCK = b"\x03\x00"  # an empty one


class Block(NamedTuple):
    content: bytes | memoryview
    deflated: bytes


def compressed(content: bytes | memoryview) -> Block:
    """The flush ends the block on a whole byte, from which the next can go on."""
    deflater = zlib.compressobj(COMPRESSION, wbits=-zlib.MAX_WBITS)
    return Block(content, deflater.compress(content) + deflater.flush(zlib.Z_SYNC_FLUSH))


class GzipStream:
    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.checksum = 0
        self.length = 0

    def write(self, block: Block) -> None:
        self.file.write(block.deflated)
        self.checksum = zlib.crc32(block.content, self.checksum)
        self.length += len(block.content)


@contextmanager
def gzipping(path: Path) -> Iterator[GzipStream]:
    with path.open("wb") as file:
        file.write(HEADER)
        stream = GzipStream(file)
        yield stream
        file.write(LAST_BLOCK + struct.pack("<II", stream.checksum, stream.length % 2**32))
