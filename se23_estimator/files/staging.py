"""Writing results so that a failure leaves nothing behind, and nothing is ever overwritten."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..core.errors import InputError


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} already exists; choose another name, or remove it first")


@contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Give a scratch folder to write any of `names` in, and then move them into `folder`."""
    for name in names:
        refuse_existing(folder / name)
    created = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".se23-partial-", dir=folder))
        yield scratch
        written = [name for name in names if (scratch / name).exists()]
        for name in written:
            refuse_existing(folder / name)
        for name in written:
            (scratch / name).rename(folder / name)
    except OSError as error:
        target = folder / names[0] if len(names) == 1 else folder
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with suppress(OSError):
                path.rmdir()


def check_writable(folder: Path, names: Sequence[str]) -> None:
    """Fail now as `staged` would after the work."""
    with staged(folder, names):
        pass


def free_name(path: Path) -> Path:
    """Return `path` if nothing is there, or else the first free name like `landmarks_2.csv`."""
    free, number = path, 1
    while os.path.lexists(free):
        number += 1
        free = path.with_name(f"{path.stem}_{number}{path.suffix}")
    return free


def write_beside(path: Path, text: str) -> Path:
    """Write to `path`, or to a free name like it. Return the one used."""
    free = free_name(path)
    with staged(free.parent, [free.name]) as scratch:
        (scratch / free.name).write_text(text, encoding="utf-8")
    return free
