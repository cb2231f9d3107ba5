"""The one place where bytes become text."""

import codecs
import logging
from pathlib import Path

from ..core.errors import InputError

log = logging.getLogger("se23_estimator")

MAX_TEXT_BYTES = 512 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{name} holds {size / 2**20:.0f} MiB; the limit is {limit // 2**20} MiB")


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    try:
        check_size(str(path), path.stat().st_size, limit)
        with path.open("rb") as stream:
            data = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    check_size(str(path), len(data), limit)
    return data


def decode(data: bytes, name: str) -> str:
    """Return the text with plain newlines and spaces, whatever an editor or a spreadsheet did."""
    encoding = next((known for mark, known in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{name} is cut off or is not {encoding} text") from error
        # Some legacy code page. Which one matters to comments only, never to numbers or names.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file; if it is a spreadsheet, save it as CSV")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\xa0", " "), ("−", "-")):
        text = text.replace(odd, plain)
    return text
