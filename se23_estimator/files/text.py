"""The one place where bytes become text."""

import json
import logging
from pathlib import Path

from bs4 import UnicodeDammit

from ..core.errors import InputError

log = logging.getLogger("se23_estimator")

MAX_TEXT_BYTES = 512 * 2**20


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
    text = UnicodeDammit(data, [json.detect_encoding(data), "cp1252"]).unicode_markup or ""
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(
            f"{name} is cut off or is not a text file; if it is a spreadsheet, save it as CSV"
        )
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\xa0", " "), ("−", "-")):
        text = text.replace(odd, plain)
    return text
