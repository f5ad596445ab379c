"""Let one stage of an import work on its next item while the following stage has this one."""

from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """The same items, each made in another thread. pyarrow, NumPy and zstd release the GIL."""
    source = ([item] for item in items)
    with ThreadPoolExecutor(1, "hydrodask-read") as thread:
        pending = thread.submit(next, source, None)
        while made := pending.result():
            pending = thread.submit(next, source, None)
            yield made[0]
