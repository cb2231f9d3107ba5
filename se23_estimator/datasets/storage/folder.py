"""Finding the storage files of a recording, and opening each by what it holds."""

import re
import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import Any

from ...core.errors import InputError
from ...files.yaml_files import load_yaml
from . import mcap, sqlite
from .base import StorageFile
from .compression import ZSTD_MAGIC, unpack_file
from .ros1 import Ros1File

_NAME = re.compile(r"(?P<stem>[^.].*?)(_(?P<part>\d+))?\.(db3|mcap)(\.zstd?)?", re.DOTALL)


def open_recording(
    path: Path, stack: ExitStack, damage: list[str]
) -> tuple[list[StorageFile], dict[str, Any]]:
    """Return the files in their order, and the notes in the metadata. Adds to `damage`."""
    if path.is_file() and path.suffix == ".bag":
        return [stack.enter_context(Ros1File(path))], {}

    def scratch() -> Path:
        return Path(stack.enter_context(TemporaryDirectory(prefix="se23-bag-")))

    metadata = _metadata(path) if path.is_dir() else {}
    paths = _files_in(path, metadata, damage) if path.is_dir() else [path]
    files = [file for each in paths if (file := _open(each, scratch, damage)) is not None]
    found, listed = sum(sum(each.counts.values()) for each in files), metadata.get("message_count")
    if str(listed).isdecimal() and found < int(str(listed)[:20]) and not damage:
        damage.append(f"it holds {found} of the {listed} messages that its metadata.yaml lists")
    notes = metadata.get("custom_data")
    return files, notes if isinstance(notes, dict) else {}


def _metadata(folder: Path) -> dict[str, Any]:
    """Return a bag's metadata.yaml, or nothing if it cannot be read.

    A recorder writes it last, so it may be absent or cut off. The files do without it.
    """
    with suppress(InputError, KeyError, TypeError, ValueError):
        return dict(load_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"])
    return {}


def _files_in(folder: Path, metadata: dict[str, Any], damage: list[str]) -> list[Path]:
    names = metadata.get("relative_file_paths")
    listed = [PureWindowsPath(str(name)).name for name in names] if isinstance(names, list) else []
    if present := [folder / name for name in listed if (folder / name).is_file()]:
        damage += [f"{name} is missing" for name in listed if folder / name not in present]
        return present

    # Where the recorder stopped while compressing a file, the plain one is the whole one.
    parts: dict[tuple[str, int], Path] = {}
    for path in sorted(folder.iterdir()):
        if match := _NAME.fullmatch(path.name):
            parts.setdefault((match["stem"], int(match["part"] or -1)), path)
    if not parts:
        raise InputError(f"{folder} is no bag: it has no .db3 or .mcap. Convert a dataset first")
    if len({stem for stem, _ in parts}) > 1:
        several = ", ".join(path.name for path in parts.values())
        raise InputError(f"{folder} holds several recordings ({several}); give one of the files")
    keys = sorted(parts)
    if keys[-1][1] - keys[0][1] >= len(keys):
        damage.append(f"files are missing between {parts[keys[0]].name} and {parts[keys[-1]].name}")
    return [parts[key] for key in keys]


def _open(path: Path, scratch: Callable[[], Path], damage: list[str]) -> StorageFile | None:
    name = path.name

    def report(problem: str) -> None:
        if not any(each.startswith(f"{name} ") for each in damage):
            damage.append(f"{name} {problem}")

    if _head(path).startswith(ZSTD_MAGIC):
        packed, path = path, scratch() / "unpacked"
        if not unpack_file(packed, path):
            report("is cut off")
    head = _head(path)
    if head.startswith(mcap.MAGIC):
        return mcap.McapFile(path, report)
    if not head.startswith(sqlite.MAGIC):
        report("is neither sqlite3 nor mcap" if head else "is empty")
        return None
    # SQLite takes in the log that a crash left only by writing, so it is given a copy.
    logs = [path.with_name(path.name + ending) for ending in ("-wal", "-journal")]
    if logs := [each for each in logs if each.is_file() and each.stat().st_size]:
        copies = scratch()
        for each in (path, *logs):
            shutil.copyfile(each, copies / each.name)
        path = copies / path.name
        sqlite.take_in_log(path)
        report("was not closed by its recorder")
    return sqlite.open_database(path, report)


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as stream:
        return stream.read(16)
