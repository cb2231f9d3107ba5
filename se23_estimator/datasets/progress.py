"""Showing how far a long job has come."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")


def with_progress(items: Iterable[_Item], total: int, done: str) -> Iterator[_Item]:
    """Show a bar on a terminal, and a line for each quarter in a log. `done` is a participle."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(items, done, total, leave=False, unit="")
        return
    for count, item in enumerate(items, 1):
        yield item
        if count <= total and 4 * count // total > 4 * (count - 1) // total:
            print(f"  {count / total:.0%} {done}", flush=True)
