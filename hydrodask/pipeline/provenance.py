"""What a result was made from: its inputs with their checksums, and the versions."""

import hashlib
import os
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from hydrodask import __version__
from hydrodask.errors import InputError
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.folder import Folder
from hydrodask.readers.formats import expand
from hydrodask.storage import files
from hydrodask.storage.fingerprint import fingerprint, of_files

RESULT: dict[str, Any] = {"format": "hydrodask-result", "version": 1}
IN_PYTHON = "data given in Python"

# The packages whose arithmetic enters a result.
_PACKAGES = ("numpy", "scipy", "numba", "pyfftw", "xarray", "dask", "distributed", "dedalus")


@dataclass(frozen=True)
class Input:
    """One source, or another file that a run read.

    `relative` leads to `path` from the output folder. `sha256` is that of a single file, as
    `sha256sum` gives it; of several, it is taken over their names and checksums. An object store
    is not downloaded, and has only a `stamp`: a digest of names, sizes and times of change.
    """

    name: str
    path: str | None = None
    relative: str | None = None
    sha256: str | None = None
    bytes: int | None = None
    stamp: str | None = None

    @classmethod
    def of_path(cls, name: str, out: str, earlier: Iterable["Input"] = ()) -> "Input":
        """A file that has not been touched since `earlier` is not read again."""
        path = files.locate(name)
        if files.is_remote(path):
            return cls(name, path, stamp=of_files([path]))
        members = dict(_members(expand([name]), out))
        stamp = fingerprint([[str(p), p.stat().st_size, p.stat().st_mtime_ns] for p in members])
        known = next((each.sha256 for each in earlier if each.stamp == stamp), None)
        size = sum(member.stat().st_size for member in members)
        return cls(name, path, _relative(path, out), known or _checksum(members), size, stamp)

    @classmethod
    def of_store(cls, store: str) -> "Input":
        """For data in memory: the arrays as imported, less the headers, which hold dates."""
        if files.is_remote(store):
            return cls(IN_PYTHON, stamp=of_files([store]))
        members = {p: name for p, name in _members([Path(store)]) if p.name != "zarr.json"}
        size = sum(member.stat().st_size for member in members)
        return cls(IN_PYTHON, sha256=_checksum(members), bytes=size)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Input":
        return cls(**{key: saved[key] for key in cls.__dataclass_fields__ if key in saved})

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None}

    def found_from(self, folder: str) -> str | None:
        """Where it is now: beside a folder that was moved with it, or else where it was."""
        if self.relative and not files.is_remote(folder):
            beside = os.path.normpath(Path(folder, self.relative))
            with suppress(InputError):
                expand([beside])
                return beside
        return self.path

    def seen_from(self, folder: str) -> "Input":
        """The same record, with the path at which the input is now."""
        place = self.found_from(folder)
        return replace(self, path=place and files.locate(place))

    def differs_from(self, other: "Input") -> bool:
        if self.sha256 and other.sha256:
            return self.sha256 != other.sha256
        return self.stamp != other.stamp and self.path == other.path


def recorded_inputs(folder: Folder) -> list[Input]:
    """Those of the folder's last run, if it left a record that can be read."""
    with suppress(InputError, KeyError, TypeError):
        listed = files.read_json(folder / names.RESULT, **RESULT)["inputs"]
        return [Input.from_json(each).seen_from(folder.path) for each in listed]
    return []


def changed_inputs(now: Sequence[Input], before: Sequence[Input], since: str) -> list[str]:
    """A warning for each input that stands where another stood before."""
    warnings = []
    for place, each in enumerate(now):
        same = [old for old in before if each.path and each.path == old.path]
        if each.name == IN_PYTHON:
            same = [old for old in before[place : place + 1] if old.name == IN_PYTHON]
        if same and each.differs_from(same[0]):
            name = each.name if each.path else f"{place + 1} ({IN_PYTHON})"
            warnings.append(
                f"The input {name} has changed since {since}: its checksum differs. So this is no "
                "repeat, and the numbers may differ too."
            )
    return warnings


def new_record(
    command: str, inputs: Sequence[Input], settings: Mapping[str, Any]
) -> dict[str, Any]:
    """The start of a result.json."""
    return RESULT | {
        "command": command,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "inputs": [each.to_json() for each in inputs],
        "settings": dict(settings),
        "versions": _versions(),
    }


def _versions() -> dict[str, str]:
    found = {"hydrodask": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _members(paths: Sequence[Path], out: str | None = None) -> Iterator[tuple[Path, str]]:
    """Each file, with a name that stays the same when all of them are moved."""
    for path in paths:
        if not path.is_dir():
            yield path.resolve(), path.name
            continue
        root = path.resolve()
        for member in sorted(root.rglob("*")):
            name = member.relative_to(root)
            # Results may lie inside a folder of data, and desktops leave hidden files about.
            ours = out and member.is_relative_to(out) and not root.is_relative_to(out)
            if member.is_file() and not ours and not name.parts[0].startswith("."):
                yield member, name.as_posix()


def _checksum(members: Mapping[Path, str]) -> str:
    digests = {}
    for path, name in members.items():
        with path.open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    if len(digests) == 1:
        return next(iter(digests.values()))
    listing = "".join(f"{digest}  {name}\n" for name, digest in sorted(digests.items()))
    return hashlib.sha256(listing.encode(errors="backslashreplace")).hexdigest()


def _relative(path: str, out: str) -> str | None:
    if files.is_remote(out):
        return None
    try:
        return Path(os.path.relpath(path, out)).as_posix()
    except ValueError:  # On another drive.
        return None
