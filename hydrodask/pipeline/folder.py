"""The output folder of a run: what it holds, and the guard against writing over anything else.

The folder's marker records which run its results belong to, and which stages are finished. So the
results of two runs never stand side by side, and a finished model is moved away, never deleted.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from itertools import product
from typing import Any

from hydrodask.errors import AccessError, InputError, RunError
from hydrodask.storage import deleting, files
from hydrodask.storage.locking import lock_folder
from hydrodask.storage.stores import store_kind
from hydrodask.terms.errors import TermError

CONFIG = "config.toml"
CANDIDATES = "candidates.json"
MOMENTS = "moments.npz"
VALIDATION = ("validation.json", "validation.npz")
SENSITIVITY = "sensitivity.json"
MODEL = "model.json"
APPROXIMATE = "approximate.json"
# Equations that were not judged, or the user's own after they failed.
UNVALIDATED = "unvalidated.json"
SEARCH = "search.json"
RESULT = "result.json"
COEFFICIENTS = ("coefficients.csv", "coefficients.tex")
PARAMETERS = ("parameters.csv", "parameters.tex")
REPORT = "report.html"
# What a run concludes. List each new file here; `Folder.own` adds those whose names vary.
RESULTS = (
    CONFIG,
    CANDIDATES,
    *VALIDATION,
    SENSITIVITY,
    SEARCH,
    RESULT,
    *COEFFICIENTS,
    *PARAMETERS,
    UNVALIDATED,
    REPORT,
    APPROXIMATE,
    MODEL,
)
EARLIER = "earlier"
_MODELS = (UNVALIDATED, APPROXIMATE, MODEL)
_STORE = re.compile(r"(particles|fields|source)(-\d+)?\.zarr")


@dataclass
class _Marker:
    """`digests` are the results as hydrodask left them; one that differs is the user's work.

    While a run is `writing`, and so after a kill, the results that have no digest are its own.
    """

    run: str = ""
    stages: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)
    writing: bool = False
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Folder:
    path: str

    def __truediv__(self, name: str) -> str:
        return files.join(self.path, name)

    def store(self, kind: str, run: int) -> str:
        """fields.zarr for the first run, fields-2.zarr for the second; likewise for particles."""
        return self / (f"{kind}.zarr" if run == 0 else f"{kind}-{run + 1}.zarr")

    @property
    def key(self) -> str:
        """What `begin` was given."""
        return self._marker().run

    @property
    def notes(self) -> list[str]:
        """A sentence for each time that results were moved out of this run's way."""
        return self._marker().notes

    def begin(self, key: str) -> None:
        """Call it before the first result is written. `key` stands for all that they depend on.

        The results of a run with another key leave, and so does any that the user has changed.
        """
        marker = self._marker()
        if marker.run != key:
            self.retire_all()
        else:
            self.retire(*self._edited(marker, self._present([*marker.names, *RESULTS])))
        with self._changing() as marker:
            marker.run, marker.writing, marker.digests = key, True, {}

    def own(self, name: str) -> str:
        """The path for a result that `RESULTS` does not list, such as "figures/rho.png"."""
        if name not in (*RESULTS, *self._marker().names):
            self._set_aside(self._present([name]))
            with self._changing() as marker:
                marker.names.append(name)
        return self / name

    def retire(self, *names: str) -> None:
        """Take these results away. If a model or the user's work is among them, all are kept."""
        present = self._present(names)
        if set(present) & set(_MODELS) or self._edited(self._marker(), present):
            self._set_aside(present)
        elif doomed := [name for name in present if name != CONFIG]:
            deleting.delete_results(self.path, doomed)

    def retire_all(self) -> None:
        with self._changing() as marker:
            if marker.run:
                marker.run, marker.stages, marker.notes = "", {}, []
        self.retire(*marker.names, *RESULTS)

    def reusable(self, stage: str, key: str, names: Iterable[str]) -> bool:
        """Whether the stage left these files under this key. If not, it counts as unfinished."""
        names = list(names)
        if self._marker().stages.get(stage) == key and self._present(names) == names:
            return True
        with self._changing() as marker:
            marker.stages.pop(stage, None)
        return False

    def finished(self, stage: str, key: str) -> None:
        with self._changing() as marker:
            marker.stages[stage] = key

    def check_sources(self, sources: Sequence[Any]) -> None:
        """A source may be this folder's own store, but not one that another run will replace."""
        places = [
            files.locate(source)
            if isinstance(source, str | os.PathLike)
            else getattr(source, "encoding", {}).get("source")
            for source in sources
        ]
        for run, kind in product(range(len(sources)), ("particles", "fields", "source")):
            store = self.store(kind, run)
            if store in places and (places[run] != store or places.count(store) > 1):
                raise InputError(
                    f"{store} is a source, but that is where run {run + 1} would be written. Name "
                    f"it as source number {run + 1}, or choose another --out."
                )

    def _present(self, names: Iterable[str]) -> list[str]:
        listed = files.entries(self.path)
        return [
            name
            for name in dict.fromkeys(names)
            if name in listed or ("/" in name and files.exists(self / name))
        ]

    def _edited(self, marker: _Marker, present: Iterable[str]) -> list[str]:
        if marker.writing:
            return []
        return [name for name in present if marker.digests.get(name) != self._digest(name)]

    def _digest(self, name: str) -> str:
        return hashlib.sha256(files.read_bytes(self / name)).hexdigest()

    def _set_aside(self, names: Sequence[str]) -> None:
        if not names:
            return
        numbers = [int(name) for name in files.entries(self / EARLIER) if name.isdecimal()]
        last = max(numbers, default=0)
        # A move that a kill cut short goes on in the same folder.
        held = set(files.walk(self / f"{EARLIER}/{last}"))
        moved = [name for name in names if name != CONFIG]
        unfinished = CONFIG in held and CONFIG in names and not held & {*moved, *_MODELS}
        unfinished = unfinished and self._digest(f"{EARLIER}/{last}/{CONFIG}") == self._digest(
            CONFIG
        )
        into = f"{EARLIER}/{last if unfinished else last + 1}"
        others = " and the results that go with it are" if len(names) > 1 else " is"
        with self._changing() as marker:
            marker.notes.append(f"The earlier {names[-1]}{others} now in {into}.")
            if CONFIG in names:
                # Copied, because the command that a kill would repeat may name this very file.
                files.write_bytes(self / f"{into}/{CONFIG}", files.read_bytes(self / CONFIG))
                marker.digests[CONFIG] = self._digest(CONFIG)
        deleting.move_results(self.path, moved, into)

    def _seal(self) -> None:
        with self._changing() as marker:
            if marker.writing:
                present = self._present([*marker.names, *RESULTS])
                marker.digests = {name: self._digest(name) for name in present}
                marker.names = [name for name in marker.names if name in present]
                marker.writing = False

    def _marker(self) -> _Marker:
        content = files.read_if_present(self / deleting.RUN_MARKER)
        try:
            marker = _Marker(**json.loads(content or "{}"))
            # A folder may come from someone else, and its marker must name nothing outside it.
            marker.names = [name for name in marker.names if _is_inside(name)]
        except (ValueError, TypeError):
            return _Marker()
        return marker

    @contextmanager
    def _changing(self) -> Iterator[_Marker]:
        marker = self._marker()
        yield marker
        files.write_json(self / deleting.RUN_MARKER, asdict(marker))


def _is_inside(name: str) -> bool:
    return not {"", ".."} & set(re.split(r"[/\\]", name))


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
    if any(files.holds(files.locate(out), name) for name in others):
        listed = ", ".join(others[:3]) + (", ..." if len(others) > 3 else "")
        raise InputError(
            f"{out} already holds something else ({listed}), and is left as it is. Choose a new or "
            "empty folder for --out."
        )


@contextmanager
def claim(out: files.PathLike, sources: Sequence[str] = ()) -> Iterator[Folder]:
    """Hold the folder for one run. If a first run's input proves wrong, it leaves no trace."""
    check_folder(out, sources)
    folder, new = Folder(files.locate(out)), not files.exists(out)
    try:
        with lock_folder(folder.path):
            before = set(files.entries(folder.path))
            if first := not files.exists(folder / deleting.RUN_MARKER):
                files.write_text(folder / deleting.RUN_MARKER, "")
            try:
                yield folder
            except (InputError, TermError) as error:
                made = set(files.entries(folder.path)) - before
                made = {name for name in made if files.holds(folder.path, name)}
                costly = made if isinstance(error, AccessError) else made & {"fields.zarr"}
                if first and not costly:
                    _withdraw(folder, made)
                raise
            finally:
                with suppress(InputError, RunError):
                    if folder._marker().writing:
                        folder._seal()
    finally:
        if new:
            deleting.delete_if_empty(folder.path)


def _withdraw(folder: Folder, made: set[str]) -> None:
    stores = {name for name in made if _STORE.fullmatch(name) and store_kind(folder / name)}
    for name in stores:
        deleting.delete_store(folder / name)
        deleting.delete_if_empty(folder / name)
    if made == stores:
        deleting.delete_results(folder.path, [deleting.RUN_MARKER])
