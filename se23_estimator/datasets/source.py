"""A dataset's files, in a folder or a zip, found whatever their letter case."""

import zipfile
import zlib
from pathlib import Path

from ..core.errors import InputError
from ..files.text import MAX_TEXT_BYTES, check_size, decode, read_bytes

MAX_UNPACKED_BYTES = 64 * 2**30

_MARKER = "imu0/data.csv"
_MAX_COMPRESSION = 200
"""Sensor data packs some five times. Far more than that is padding, made to fill the memory."""


class Source:
    """Names are relative to the folder that holds imu0, and use forward slashes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._zip: zipfile.ZipFile | None = None
        self._members: dict[str, zipfile.ZipInfo] = {}
        self._listings: dict[Path, dict[str, Path]] = {}
        if not path.exists():
            raise InputError(f"{path} does not exist")
        if path.is_dir():
            roots = [root for root in ("", "mav0/") if self._find(root + _MARKER)][:1]
        else:
            roots = self._open_zip()
        if not roots:
            raise InputError(
                f"{path} holds no {_MARKER}; give an ASL sequence, its mav0, or its zip"
            )
        if len(roots) > 1:
            raise InputError(f"{path} holds several sequences ({', '.join(roots)}); unpack one")
        self._root = roots[0]

    def __enter__(self) -> "Source":
        return self

    def __exit__(self, *_: object) -> None:
        if self._zip is not None:
            self._zip.close()

    @property
    def sequence_name(self) -> str:
        path = self.path.resolve()
        return path.stem if self._zip else (path.parent if path.name == "mav0" else path).name

    def label(self, name: str) -> str:
        return str(self.path / self._root / name)

    def has(self, name: str) -> bool:
        name = (self._root + name).lower()
        return name in self._members if self._zip else self._find(name) is not None

    def read(self, name: str, limit: int = MAX_TEXT_BYTES) -> bytes:
        if not self.has(name):
            raise InputError(f"{self.label(name)} is missing")
        full = (self._root + name).lower()
        if self._zip is None:
            return read_bytes(self._find(full) or self.path, limit)
        member = self._members[full]
        check_size(self.label(name), member.file_size, limit)
        if member.file_size > max(2**24, _MAX_COMPRESSION * member.compress_size):
            raise InputError(
                f"{self.label(name)} unpacks to over {_MAX_COMPRESSION} times its size"
            )
        try:
            with self._zip.open(member) as stream:
                return stream.read(member.file_size + 1)
        except (zipfile.BadZipFile, zlib.error, OSError, RuntimeError, EOFError) as error:
            raise InputError(f"cannot unpack {self.label(name)}: {error}") from error

    def text(self, name: str, limit: int = MAX_TEXT_BYTES) -> str:
        return decode(self.read(name, limit), self.label(name))

    def _open_zip(self) -> list[str]:
        try:
            self._zip = zipfile.ZipFile(self.path)
        except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError) as error:
            raise InputError(f"{self.path} is neither a folder nor a whole zip file") from error
        members = self._zip.infolist()
        size = sum(member.file_size for member in members)
        if size > MAX_UNPACKED_BYTES:
            limit = MAX_UNPACKED_BYTES // 2**30
            raise InputError(
                f"{self.path} unpacks to {size / 2**30:.0f} GiB; the limit is {limit} GiB"
            )
        self._members = {member.filename.replace("\\", "/").lower(): member for member in members}
        found = [name for name in self._members if f"/{name}".endswith(f"/{_MARKER}")]
        return [name.removesuffix(_MARKER) for name in found if "__macosx" not in name]

    def _find(self, name: str) -> Path | None:
        path = self.path
        for part in name.lower().split("/"):
            if path not in self._listings:
                entries = sorted(path.iterdir()) if path.is_dir() else []
                self._listings[path] = {entry.name.lower(): entry for entry in entries}
            if part not in self._listings[path]:
                return None
            path = self._listings[path][part]
        return path
