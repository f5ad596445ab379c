"""Find the files of a source and recognise their format from what they hold."""

import glob
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py

from hydrodask.errors import InputError
from hydrodask.readers.arrays import component_axis, read_arrays
from hydrodask.readers.columns import listed
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.dumps.extxyz import read_xyz
from hydrodask.readers.dumps.hoomd import read_gsd
from hydrodask.readers.dumps.lammps import read_lammps
from hydrodask.readers.hdf5 import read_hdf5
from hydrodask.readers.labels import natural_key
from hydrodask.readers.matlab import read_matlab
from hydrodask.readers.numpy_files import PICKLE_ADVICE, open_npy, read_npz
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.tables.data_frames import parquet_table
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.tables.interpreting import read_tables, table_rows
from hydrodask.readers.tables.spreadsheets import sheet_table
from hydrodask.readers.tables.table import array_table
from hydrodask.readers.text import read_blocks
from hydrodask.readers.trackers.idtracker import (
    attributes_file,
    find_trajectories,
    read_idtracker_csv,
)
from hydrodask.readers.trackers.trackmate import read_trackmate
from hydrodask.readers.trackers.trex import is_trex, read_trex
from hydrodask.storage.files import locate

MAX_FILES = 1_000_000
Reader = Callable[[Recording, Sequence[Path], ReadOptions], Iterator[Rows]]
_NOT_DATA = re.compile(
    r"(?:[._~].*|(?:readme|licen[cs]e|credits?|notes?|log)(?:[-_.].*)?|thumbs\.db|desktop\.ini"
    r"|.*\.(?:md|json|ya?ml|toml|ini|log|pdf|png|jpe?g|py|m|sh|settings|results|pv|crc)"
    r"|.*restart(?:\.\d+)?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Format:
    name: str
    read: Reader


def _one_file(name: str, read: Callable[[Recording, Path, ReadOptions], Iterator[Rows]]) -> Format:
    def read_only_file(
        recording: Recording, paths: Sequence[Path], options: ReadOptions
    ) -> Iterator[Rows]:
        if len(paths) > 1:
            raise InputError(
                f"{recording.place}: each of {listed([path.name for path in paths], 3)} is a "
                "recording of its own. Read them one at a time."
            )
        return read(recording, paths[0], options)

    return Format(name, read_only_file)


def _read_npy(recording: Recording, path: Path, options: ReadOptions) -> Iterator[Rows]:
    with open_npy(path) as array:
        if array.dtype.hasobject:
            raise InputError(
                f"{path} {PICKLE_ADVICE}. idtracker.ai also writes its trajectories as .h5 and "
                "CSV, and the array under its key 'trajectories' can be saved with np.save."
            )
        if array.shape and (array.dtype.names or len(array.shape) == 2):
            yield from table_rows(recording, array_table(str(path), array), options)
        elif component_axis(array.shape):
            yield from read_arrays(recording, {"trajectories": array}, options)
        else:
            raise InputError(
                f"{path}: expected an array shaped (frames, particles, axes) or (rows, columns), "
                f"but got {array.shape}. Save it in one of those shapes."
            )


TABLE = Format("a text table", partial(read_tables, text_table))
PARQUET = Format("Parquet", partial(read_tables, parquet_table))
EXCEL = Format("an Excel workbook", partial(read_tables, sheet_table))
TREX = Format("a TRex export", read_trex)
LAMMPS = Format("a LAMMPS dump", read_lammps)
XYZ = Format("XYZ", read_xyz)
GSD = Format("HOOMD GSD", read_gsd)
NPZ = _one_file("NumPy arrays", read_npz)
NPY = _one_file("a NumPy array", _read_npy)
HDF5 = _one_file("HDF5", read_hdf5)
MATLAB = _one_file("MATLAB data", read_matlab)
TRACKMATE = _one_file("TrackMate XML", read_trackmate)
IDTRACKER = _one_file("idtracker.ai trajectories", read_idtracker_csv)
_SIGNATURES = {
    b"\x93NUMPY": NPY,
    b"PAR1": PARQUET,
    (0x65DF65DF65DF65DF).to_bytes(8, "little"): GSD,
}


def expand(names: Sequence[str]) -> list[Path]:
    """The files and folders that paths or patterns name, in numeric order."""
    paths: set[Path] = set()
    for name in names:
        path = Path(locate(name)) if "://" in name else Path(name).expanduser()
        with damage_reported(name):
            found = [path] if path.exists() else list(map(Path, glob.iglob(str(path))))  # noqa: PTH207
        if not found:
            raise InputError(f"{name}: no such file or folder. Check the path.")
        if not (found[0].is_file() or found[0].is_dir()):
            raise InputError(f"{name}: it is a pipe or a device. Save the data to a file first.")
        paths.update(found)
    return sorted(paths, key=lambda path: natural_key(str(path)))


def find_files(paths: Sequence[Path]) -> list[Path]:
    """The files themselves, and those in the folders."""
    files: list[Path] = []
    for path in paths:
        with damage_reported(path):
            inside = find_trajectories(path) if path.is_dir() else path
            files += [inside] if inside else [item for item in path.iterdir() if item.is_file()]
    if not files:
        raise InputError(f"{paths[0]}: the folder holds no files. Check the path.")
    if len(files) > MAX_FILES:
        raise InputError(
            f"{paths[0]}: {len(files):,} files are past the limit of {MAX_FILES:,}. "
            "Join them, or read a part with a pattern."
        )
    return sorted(set(files), key=lambda path: natural_key(str(path)))


def open_recording(place: str, files: Sequence[Path], options: ReadOptions) -> Recording:
    """Nothing but the top of a few files is read until the recording's chunks are."""
    paths, found = _data_files(place, files, options)
    recording = Recording(str(paths[0]) if len(paths) == 1 else place, found.name)
    if others := sorted({path.name for path in set(files) - set(paths)}):
        recording.note(f"Passed over {listed(others, 5)}.")

    def chunks() -> Iterator[Rows]:
        with damage_reported(recording.place):
            yield from found.read(recording, paths, options)

    recording.chunks = chunks()
    return recording


def _data_files(
    place: str, files: Sequence[Path], options: ReadOptions
) -> tuple[list[Path], Format]:
    if len(files) == 1:
        return list(files), recognise(files[0], options)
    groups: dict[str, list[Path]] = {}
    for path in files:
        if not _NOT_DATA.fullmatch(path.name):
            endings = [
                s for s in path.suffixes if s[1:2].isalpha() and s not in (".gz", ".bz2", ".xz")
            ]
            groups.setdefault("".join(endings[-1:]).lower(), []).append(path)
    formats, faults = {}, []
    for ending, paths in groups.items():
        try:
            formats[ending] = recognise(paths[0], options)
        except InputError as fault:
            faults.append(fault)
            continue
        # TRex's postures and statistics may sort before its tracks.
        if formats[ending] is NPZ and any(recognise(path, options) is TREX for path in paths):
            formats[ending] = TREX
    # Beside the files of a known program lie its input script and its logs, which may be empty.
    programs = (LAMMPS, GSD, XYZ, TREX)
    spare = TABLE if any(found in programs for found in formats.values()) else None
    if faults and spare is None:
        raise faults[0]
    known = [ending for ending, found in formats.items() if found is not spare]
    if len(known) != 1:
        raise InputError(
            f"{place}: expected files of one kind, but found {listed(known) or 'no data files'}. "
            "Name the file, or choose files with a quoted pattern such as 'folder/*.csv'."
        )
    return groups[known[0]], formats[known[0]]


def recognise(path: Path, options: ReadOptions) -> Format:
    with damage_reported(path):
        with path.open("rb") as file:
            start = file.read(8)
        if not start:
            raise InputError(f"{path}: the file is empty, so it has no frames. Export it again.")
        for signature, found in _SIGNATURES.items():
            if start.startswith(signature):
                return found
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _recognise_archive(path)
        if start[0] == 0x80 or path.suffix.lower() in (".pkl", ".pickle"):
            raise InputError(f"{path} {PICKLE_ADVICE}.")
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path}: old Excel files cannot be read. Save it as .xlsx or CSV.")
        if h5py.is_hdf5(path):
            return MATLAB if path.suffix.lower() == ".mat" else HDF5
        return MATLAB if _is_matlab(path) else _recognise_text(path, options)


def _is_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(128)[124:] in (b"\0\1IM", b"\0\2IM", b"\1\0MI", b"\2\0MI")


def _recognise_archive(path: Path) -> Format:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return EXCEL
    if names and not any(name.endswith(".npy") for name in names):
        raise InputError(
            f"{path}: it is a zip archive of {listed(names, 3)}. Unpack it first, or save a "
            "spreadsheet as .xlsx or CSV."
        )
    return TREX if is_trex([name.removesuffix(".npy") for name in names]) else NPZ


def _recognise_text(path: Path, options: ReadOptions) -> Format:
    top = next(read_blocks(path, options.encoding, size=2**16), b"").decode().lstrip()
    lines = top.split("\n", 3)
    if top.startswith("<"):
        return TRACKMATE
    if top.startswith("ITEM:"):
        return LAMMPS
    if lines[0].strip().isdecimal() and len(lines) > 1:
        particle = re.fullmatch(r"\s*[A-Za-z]\w*(\s+[-+.\d]\S*){2,}\s*", "".join(lines[2:3]))
        named = {".xyz", ".extxyz"} & {suffix.lower() for suffix in path.suffixes}
        if named or particle or re.search("lattice|properties|timestep:", lines[1], re.IGNORECASE):
            return XYZ
    if attributes_file(path):
        return IDTRACKER
    headers = (re.split(r'"?\s*[,;\t]\s*"?', line.strip('"')) for line in top.split("\n", 20)[:20])
    return TREX if any(map(is_trex, headers)) else TABLE
