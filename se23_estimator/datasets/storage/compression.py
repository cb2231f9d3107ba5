"""Unpacking zstd and lz4, within limits, and as far as the data goes."""

import sys
from pathlib import Path
from typing import Any

from ...core.errors import InputError

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
MAX_BLOCK_BYTES = 2**30
MAX_FILE_BYTES = 64 * 2**30

_PIECE = 2**16


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def unpacked(data: bytes, method: str) -> bytes:
    """Return a chunk or a message, or the start of a cut one. Raises ValueError on damage."""
    if method == "zstd":
        unpacker, failure = _zstd().ZstdDecompressor(), _zstd().ZstdError
    elif method == "lz4":
        from lz4.frame import LZ4FrameDecompressor

        unpacker, failure = LZ4FrameDecompressor(), RuntimeError
    else:
        raise ValueError(f"its compression {method!r} is unknown")
    # In pieces, since lz4 sets aside as much memory as it is allowed to return.
    pieces, size = [], 0
    try:
        while data or not (unpacker.eof or unpacker.needs_input):
            pieces.append(unpacker.decompress(data, 16 * _PIECE))
            data, size = b"", size + len(pieces[-1])
            if size > MAX_BLOCK_BYTES:
                raise ValueError(f"a part of it unpacks to over {MAX_BLOCK_BYTES >> 30} GiB")
    except failure as error:
        raise ValueError(str(error)) from error
    return b"".join(pieces)


def plain_message(data: bytes) -> bytes:
    """Return a message unpacked, if it begins as zstd does. CDR begins with a zero."""
    return unpacked(data, "zstd") if data[:4] == ZSTD_MAGIC else data


def unpack_file(source: Path, target: Path) -> bool:
    """Unpack a zstd file as far as it goes. Return whether that was to its end."""
    zstd = _zstd()
    with zstd.open(source) as packed, target.open("wb") as plain:
        try:
            while piece := packed.read1(_PIECE):
                plain.write(piece)
                if plain.tell() > MAX_FILE_BYTES:
                    raise InputError(
                        f"{source} unpacks to over the limit of {MAX_FILE_BYTES >> 30} GiB"
                    )
        except (EOFError, zstd.ZstdError):
            return False
    return True
