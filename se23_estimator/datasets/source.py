"""A dataset's files, in a folder, a zip or a tar, found whatever their letter case."""

import posixpath
import tarfile
import zipfile
import zlib
from itertools import islice
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..files.text import MAX_TEXT_BYTES, check_size, decode, read_bytes

MAX_UNPACKED_BYTES = 64 * 2**30

_MARKER = "imu0/data.csv"
_MAX_MEMBERS = 2_000_000
_UNPACKING_ERRORS = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    OSError,
    RuntimeError,
    EOFError,
)
_MAX_COMPRESSION = 200
"""Sensor data packs some five times. Far more than that is padding, made to fill the memory."""


class Source:
    """Names are relative to the folder that holds imu0, and use forward slashes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._archive: zipfile.ZipFile | tarfile.TarFile | None = None
        self._members: dict[str, Any] = {}
        self._listings: dict[Path, dict[str, Path]] = {}
        if not path.exists():
            raise InputError(f"{path} does not exist")
        if path.is_dir():
            roots = [root for root in ("", "mav0/") if self._find(root + _MARKER)][:1]
        else:
            roots = self._open_archive()
        if not roots:
            raise InputError(
                f"{path} holds no {_MARKER}; give an ASL sequence, its mav0, or its zip or tar"
            )
        if len(roots) > 1:
            raise InputError(f"{path} holds several sequences ({', '.join(roots)}); unpack one")
        self._root = roots[0]

    def __enter__(self) -> "Source":
        return self

    def __exit__(self, *_: object) -> None:
        if self._archive is not None:
            self._archive.close()

    @property
    def sequence_name(self) -> str:
        path = self.path.resolve()
        return path.stem if self._archive else (path.parent if path.name == "mav0" else path).name

    def label(self, name: str) -> str:
        return str(self.path / self._root / name)

    def has(self, name: str) -> bool:
        full = self._full(name)
        return full in self._members if self._archive else self._find(full) is not None

    def beside(self, name: str) -> str | None:
        """Look for a file of the whole sequence: in mav0, above it, and in TUM-VI's dso folder."""
        return next(filter(self.has, (name, f"../{name}", f"../dso/{name}")), None)

    def read(self, name: str, limit: int = MAX_TEXT_BYTES) -> bytes:
        if not self.has(name):
            raise InputError(f"{self.label(name)} is missing")
        if self._archive is None:
            return read_bytes(self._find(self._full(name)) or self.path, limit)
        member = self._members[self._full(name)]
        size = _size_of(member)
        check_size(self.label(name), size, limit)
        if size > max(2**24, _MAX_COMPRESSION * getattr(member, "compress_size", size)):
            raise InputError(
                f"{self.label(name)} unpacks to over {_MAX_COMPRESSION} times its size"
            )
        archive: Any = self._archive
        try:
            with getattr(archive, "extractfile", archive.open)(member) as stream:
                return stream.read(size + 1)
        except _UNPACKING_ERRORS as error:
            raise InputError(f"cannot unpack {self.label(name)}: {error}") from error

    def text(self, name: str, limit: int = MAX_TEXT_BYTES) -> str:
        return decode(self.read(name, limit), self.label(name))

    def _full(self, name: str) -> str:
        return posixpath.normpath(self._root + name).lower()

    def _open_archive(self) -> list[str]:
        try:
            members = self._listing()
        except (*_UNPACKING_ERRORS, NotImplementedError, ValueError) as error:
            raise InputError(
                f"{self.path} is neither a folder nor a whole zip file or uncompressed tar file"
            ) from error
        size = sum(map(_size_of, members.values()))
        if size > MAX_UNPACKED_BYTES:
            limit = MAX_UNPACKED_BYTES // 2**30
            raise InputError(
                f"{self.path} unpacks to {size / 2**30:.0f} GiB; the limit is {limit} GiB"
            )
        self._members = {
            posixpath.normpath(name.replace("\\", "/")).lower(): each
            for name, each in members.items()
        }
        found = [name for name in self._members if f"/{name}".endswith(f"/{_MARKER}")]
        return [name.removesuffix(_MARKER) for name in found if "__macosx" not in name]

    def _listing(self) -> dict[str, Any]:
        """Return the archive's members by name.

        Links in a tar are left out, so nothing outside it is ever read.
        """
        if self.path.suffix.lower() != ".tar":
            self._archive = zipfile.ZipFile(self.path)
            return {member.filename: member for member in self._archive.infolist()}
        self._archive = tarfile.open(self.path, "r:")  # noqa: SIM115
        members = islice(self._archive, _MAX_MEMBERS)
        return {each.name: each for each in members if each.isfile() and not each.issparse()}

    def _find(self, name: str) -> Path | None:
        path = self.path
        for part in name.lower().split("/"):
            if part == "..":
                path = path.resolve().parent
                continue
            if path not in self._listings:
                entries = sorted(path.iterdir()) if path.is_dir() else []
                self._listings[path] = {entry.name.lower(): entry for entry in entries}
            if part not in self._listings[path]:
                return None
            path = self._listings[path][part]
        return path


def _size_of(member: zipfile.ZipInfo | tarfile.TarInfo) -> int:
    return member.file_size if isinstance(member, zipfile.ZipInfo) else member.size
