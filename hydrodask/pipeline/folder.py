"""The output folder of a run: what it holds, and the guard against writing over anything else."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

from hydrodask.errors import AccessError, InputError
from hydrodask.storage import deleting, files
from hydrodask.storage.stores import store_kind
from hydrodask.terms.errors import TermError

CONFIG = "config.toml"
CANDIDATES = "candidates.json"
MOMENTS = "moments.npz"
VALIDATION = ("validation.json", "validation.npz")
# Holds the fingerprint of what was validated.
VALIDATED = ".hydrodask-validated"
SENSITIVITY = "sensitivity.json"
MODEL = "model.json"
REPORT = "report.html"
_STORE = re.compile(r"(particles|fields)(-\d+)?\.zarr")


@dataclass(frozen=True)
class Folder:
    path: str

    def __truediv__(self, name: str) -> str:
        return files.join(self.path, name)

    def store(self, kind: str, run: int) -> str:
        """fields.zarr for the first run, fields-2.zarr for the second; likewise for particles."""
        return self / (f"{kind}.zarr" if run == 0 else f"{kind}-{run + 1}.zarr")

    def discard(self, *names: str) -> None:
        deleting.delete_results(self.path, names)

    def check_sources(self, sources: Sequence[Any]) -> None:
        """A source may be this folder's own store, but not one that another run will replace."""
        places = [
            files.locate(source)
            if isinstance(source, str | os.PathLike)
            else getattr(source, "encoding", {}).get("source")
            for source in sources
        ]
        for run, kind in product(range(len(sources)), ("particles", "fields")):
            store = self.store(kind, run)
            if store in places and (places[run] != store or places.count(store) > 1):
                raise InputError(
                    f"{store} is a source, but that is where run {run + 1} would be written. Name "
                    f"it as source number {run + 1}, or choose another --out."
                )


def check_folder(out: files.PathLike, sources: Sequence[str] = ()) -> None:
    """The output must be new, empty, an earlier run's, or hold nothing but the sources."""
    if files.is_file(out):
        raise InputError(f"{out} is a file, but the output is a folder. Choose another --out.")
    if files.exists(files.join(out, deleting.RUN_MARKER)):
        return
    inputs = set(map(files.locate, sources))
    others = [
        name for name in files.entries(out) if files.locate(files.join(out, name)) not in inputs
    ]
    if others:
        listed = ", ".join(others[:3]) + (", ..." if len(others) > 3 else "")
        raise InputError(
            f"{out} already holds something else ({listed}), and is left as it is. Choose a new or "
            "empty folder for --out."
        )


@contextmanager
def claim(out: files.PathLike, sources: Sequence[str] = ()) -> Iterator[Folder]:
    """Hold the folder for one run. A new one is removed again if the input proves wrong."""
    check_folder(out, sources)
    folder, new = Folder(files.locate(out)), not files.exists(out)
    try:
        with files.lock(folder.path):
            files.write_text(folder / deleting.RUN_MARKER, "")
            try:
                yield folder
            except (InputError, TermError) as error:
                worth_keeping = isinstance(error, AccessError) or store_kind(
                    folder.store("fields", 0)
                )
                if new and not worth_keeping:
                    _withdraw(folder)
                raise
    finally:
        if new:
            deleting.delete_if_empty(folder.path)


def _withdraw(folder: Folder) -> None:
    for name in files.entries(folder.path):
        if _STORE.fullmatch(name) and store_kind(folder / name):
            deleting.delete_store(folder / name)
            deleting.delete_if_empty(folder / name)
    folder.discard(deleting.RUN_MARKER)
