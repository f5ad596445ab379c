"""Find the files of a source and recognise their format from what they hold."""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from importlib.metadata import entry_points
from os import PathLike, fspath
from pathlib import Path
from pkgutil import resolve_name

from hydrodask.errors import InputError, RunError
from hydrodask.readers.columns import listed
from hydrodask.readers.containers import PICKLE_ADVICE, ZIP_STARTS
from hydrodask.readers.damage import check_limit, damage_reported
from hydrodask.readers.gridded.labelled import is_zarr
from hydrodask.readers.labels import natural_key
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Format, Recording
from hydrodask.readers.tables.data_frames import PARQUET
from hydrodask.readers.tables.delimited import TEXT_TABLE
from hydrodask.readers.tables.spreadsheets import WORKBOOK
from hydrodask.readers.trackers.idtracker import find_trajectories
from hydrodask.readers.video.footage import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from hydrodask.storage.files import locate

MAX_FILES = 1_000_000
ENTRY_POINTS = "hydrodask.readers"
# The first that matches reads the files, so the special come before the general.
_BINARY = (
    "trackers.geff:GEFF",
    "trackers.poses:LABELLED_TRACKS",
    "gridded.labelled:LABELLED",
    "gridded.solvers:DEDALUS",
    "gridded.solvers:PY_PDE",
    "gridded.pivlab:PIVLAB",
    "gridded.unlabelled:ARRAYS",
    "trackers.poses:SLEAP",
    "trackers.trex:TREX_ARRAYS",
    "nested:NPY",
    "nested:NESTED",
    "tables.data_frames:PARQUET",
    "tables.spreadsheets:WORKBOOK",
    "dumps.hoomd:GSD",
)
_TEXT = (
    "trackers.trackmate:TRACKMATE",
    "trackers.mtrackj:MTRACKJ",
    "trackers.idtracker:IDTRACKER",
    "trackers.trex:TREX_TABLES",
    "dumps.lammps:LAMMPS",
    "dumps.extxyz:XYZ",
    "gridded.piv:PIV",
)
# All that decides what a store holds.
MODULES = [f"{__package__}.{name.partition(':')[0]}" for name in ("reading", *_BINARY, *_TEXT)]
_NOT_DATA = re.compile(
    r"(?:[._~].*|(?:readme|licen[cs]e|credits?|notes?|log)(?:[-_.].*)?|thumbs\.db|desktop\.ini"
    r"|.*\.(?:md|json|ya?ml|toml|ini|log|pdf|py|m|sh|settings|results|pv|crc)"
    r"|.*restart(?:\.\d+)?)",
    re.IGNORECASE,
)


def expand(names: Sequence[str | PathLike[str]]) -> list[Path]:
    """The files and folders that paths or patterns name, in numeric order."""
    paths: set[Path] = set()
    for name in [fspath(each) for each in names]:
        path = Path(locate(name)) if "://" in name else Path(name).expanduser()
        with damage_reported(name):
            found = [path] if path.exists() else list(map(Path, glob.iglob(str(path))))  # noqa: PTH207
        if not found:
            raise InputError(f"{name}: no such file or folder. Check the path.")
        if not (found[0].is_file() or found[0].is_dir()):
            raise InputError(f"{name}: it is a pipe or a device. Save the data to a file first.")
        paths.update(found)
    return sorted(paths, key=lambda path: natural_key(str(path)))


def identify(
    place: str, paths: Sequence[Path], options: ReadOptions, cleanup: ExitStack
) -> tuple[Format, Recording]:
    """The format of the data among the paths, and those files as a recording not yet read."""
    files = _find_files(paths)
    found, faults = {}, []
    for ending, group in _by_ending(files).items():
        recording = Recording(str(group[0]) if len(group) == 1 else place, options, group, cleanup)
        try:
            with damage_reported(recording.path):
                fitting = (form for form in _formats(recording) if form.matches(recording))
                found[ending] = (next(fitting, TEXT_TABLE), recording)
        except InputError as fault:
            faults.append(fault)
    # Beside the files of a known program lie its input script and its logs, which may be empty.
    known = {ending: each for ending, each in found.items() if each[0] is not TEXT_TABLE}
    if any(form.several and form not in (PARQUET, WORKBOOK) for form, _ in known.values()):
        found = known
    elif faults:
        raise faults[0]
    if len(found) != 1:
        raise InputError(
            f"{place}: expected files of one kind, but found {listed(found) or 'no data files'}. "
            "Name the file, or choose files with a quoted pattern such as 'folder/*.csv'."
        )
    form, recording = found.popitem()[1]
    if len(recording.paths) > 1 and not form.several:
        raise InputError(
            f"{place}: each of {listed([path.name for path in recording.paths], 3)} is a "
            "recording of its own. Read them one at a time."
        )
    if others := sorted({path.name for path in set(files) - set(recording.paths)}):
        recording.note("Left out", f"Passed over {listed(others, 5)}.")
    return form, recording


def _find_files(paths: Sequence[Path]) -> list[Path]:
    """The files themselves, and those in the folders. A zarr group counts as one file."""
    files: list[Path] = []
    for path in paths:
        with damage_reported(path):
            inside = find_trajectories(path) if path.is_dir() and not is_zarr(path) else path
            files += [inside] if inside else [item for item in path.iterdir() if item.is_file()]
    if not files:
        raise InputError(f"{paths[0]}: the folder holds no files. Check the path.")
    check_limit(paths[0], len(files), MAX_FILES, "files", "Join them, or read a part by a pattern.")
    return sorted(set(files), key=lambda path: natural_key(str(path)))


def _by_ending(files: Sequence[Path]) -> dict[str, list[Path]]:
    groups: dict[str, list[Path]] = {}
    for path in files:
        endings = [s for s in path.suffixes if s[1:2].isalpha() and s not in (".gz", ".bz2", ".xz")]
        ending = "".join(endings[-1:]).lower()
        picture = ending in VIDEO_SUFFIXES + IMAGE_SUFFIXES
        if not picture and (len(files) == 1 or not _NOT_DATA.fullmatch(path.name)):
            groups.setdefault(ending, []).append(path)
    return groups


def _formats(recording: Recording) -> Iterator[Format]:
    yield from _plug_ins()
    yield from (resolve_name(f"{__package__}.{name}") for name in _BINARY)
    path, start = recording.path, recording.start
    if not any(each.stat().st_size for each in recording.paths):
        raise InputError(f"{path}: the file is empty, so it has no frames. Export it again.")
    if start.startswith(ZIP_STARTS):
        raise InputError(f"{path}: it is a zip archive with no arrays or sheets. Unpack it first.")
    if start.startswith(b"\x80") or path.suffix.lower() in (".pkl", ".pickle"):
        raise InputError(f"{path} {PICKLE_ADVICE}.")
    yield from (resolve_name(f"{__package__}.{name}") for name in _TEXT)


@cache
def _plug_ins() -> list[Format]:
    """The formats that other packages declare, which come before our own."""
    formats = []
    for entry in sorted(entry_points(group=ENTRY_POINTS), key=lambda entry: entry.name):
        try:
            formats.append(entry.load())
            if not isinstance(formats[-1], Format):
                raise TypeError("it is no hydrodask.Format")
        except Exception as error:
            raise RunError(
                f"The reader {entry.name!r} ({entry.value}) cannot be loaded: {error}. "
                "Update or uninstall the package that provides it."
            ) from error
    return formats
