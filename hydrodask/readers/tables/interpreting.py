"""From tables to rows: wide or long, from a known tracker or not, in one file or many."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from hydrodask.errors import InputError
from hydrodask.readers.columns import USUAL_NAMES, listed, plain_name, usual_role
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.recording import Format, Matcher, Recording, Rows
from hydrodask.readers.series import file_numbers
from hydrodask.readers.tables.table import NoRows, Table
from hydrodask.readers.tables.wide import find_particles, read_wide
from hydrodask.readers.trackers.exports import as_deeplabcut, as_export
from hydrodask.readers.trackers.lineages import ids_from_parents
from hydrodask.readers.trackers.pedestrians import adopt_frame_rate, as_petrack

Opener = Callable[[Recording, Path], Table]
# Columns whose values tell separate recordings apart.
_RECORDINGS = re.compile(
    r"(?:arena|well|movie|video|experiment|trial|replicate|recording|fov)(?:id|no|number|name)?"
    r"|metadata(?:well|site|plate|series|position|scene|field)|groupnumber"
)


def table_rows(recording: Recording, table: Table, *, timed: bool = True) -> Iterator[Rows]:
    """`timed=False` accepts a table of one frame, with no column for frame or time."""
    requested = recording.options.columns
    adopt_frame_rate(recording, table.comments)
    for dialect in (as_petrack, as_deeplabcut, _without_copies, as_export):
        table = dialect(recording, table)
    if table.aliases is USUAL_NAMES and (particles := find_particles(table.names, requested)):
        if not (timed or {"frame", "time"} & set(map(usual_role, table.names))):
            raise InputError(
                f"{table.place}: wide tables with no frame or time column cannot be joined. "
                "Read one file at a time."
            )
        yield from read_wide(recording, table, particles)
        return
    if not table.headed and not requested.get("x"):
        raise InputError(
            f"{table.place}: its {len(table.names)} columns have no names. Say which is which by "
            "position, counting from 1, as in --columns frame=1,id=2,x=3,y=4."
        )
    indices = recording.select(table.names, place=table.place, aliases=table.aliases, timed=timed)
    spare = {i: name for i, name in enumerate(table.names) if i not in indices.values()}
    groups = {i: name for i, name in spare.items() if _RECORDINGS.fullmatch(plain_name(name))}
    likely = [name for name in spare.values() if re.search("(?:id|label)$", plain_name(name))]
    if likely and "id" not in {*indices, *requested}:
        recording.note("Ids", f"If {likely[0]!r} names the tracks, give --columns id={likely[0]}.")
    linked, done = ids_from_parents(recording, table, indices), 0
    for chunk in table.read(dict.fromkeys(groups, "id") | {i: r for r, i in indices.items()}):
        rows = {role: chunk[index] for role, index in indices.items()}
        if linked is not None:
            rows["id"], done = linked[done : done + len(rows["x"])], done + len(rows["x"])
        labels = {name: chunk[index] for index, name in groups.items()}
        yield _without_empty_rows(_of_one_recording(recording, rows, labels))


def _without_copies(recording: Recording, table: Table) -> Table:
    """pandas writes an index that is also a column twice, and TRex its frame."""
    names = list(table.names)
    for index, name in enumerate(names):
        role = usual_role(name)
        if role and role not in recording.options.columns and name in names[index + 1 :]:
            twin = names.index(name, index + 1)
            chunk = next(iter(table.read({index: role, twin: role})), None)
            if chunk is None or pd.Series(chunk[index]).equals(pd.Series(chunk[twin])):
                names[index] = ""
    return replace(table, names=names)


def _of_one_recording(recording: Recording, rows: Rows, labels: Rows) -> Rows:
    """The rows of the wells or arenas that --table chooses. Without it there may be only one."""
    choices = dict(re.findall(r"([^,=]+)=([^,]*)", recording.options.table or ""))
    kept = np.ones(len(rows["x"]), bool)
    for name in sorted(labels, key=lambda name: name not in choices):
        texts = pd.Series(labels[name]).fillna("").astype(str).str.removesuffix(".0")
        choice = choices.get(name, "").strip()
        if choice == "all" and "id" in rows:
            ids = pd.Series(rows["id"]).astype(str).str.removesuffix(".0")
            rows["id"] = (texts + " " + ids).where(pd.notna(rows["id"])).to_numpy(object)
        elif choice and choice != "all":
            kept &= (texts == choice).to_numpy()
        if choice:
            recording.note("Left out", f"The rows are those of --table {name}={choice}.")
            continue
        seen = recording.provenance.setdefault("recording", {})
        found = [value for value in pd.unique(texts[kept]) if value]
        if found and len(values := dict.fromkeys([seen.setdefault(name, found[0]), *found])) > 1:
            raise recording.error(
                f"the column {name!r} shows several recordings "
                f"({listed(values, 5)}), in each of which tracks and time may start again. Choose "
                f"one with --table {name}={seen[name]}. If they lie side by side in one film, join "
                f"them with --table {name}=all."
            )
    return rows if kept.all() else {role: column[kept] for role, column in rows.items()}


def _without_empty_rows(rows: Rows) -> Rows:
    if rows["x"].dtype.kind != "f" or not np.isnan(rows["x"]).any():
        return rows
    numbers = [pd.isna(column) for role, column in rows.items() if role not in ("id", "species")]
    held = ~np.all(numbers, axis=0)
    return {role: column[held] for role, column in rows.items()}


def table_format(name: str, matches: Matcher, opener: Opener) -> Format:
    return Format(name, matches, partial(read_tables, opener), several=True)


def read_tables(open_table: Opener, recording: Recording) -> Iterator[Rows]:
    """Several files are parts of one table, or one frame each, or one particle each."""
    paths, first = recording.paths, None
    if len(paths) == 1:
        yield from table_rows(recording, open_table(recording, paths[0]))
        return
    per_particle: bool | None = None
    empty = []
    for path, number in zip(paths, file_numbers(paths), strict=True):
        part = replace(recording, length_unit="", time_unit="", speed_unit="", angle_unit=None)
        with damage_reported(path):
            try:
                table = open_table(part, path)
            except NoRows:
                empty.append(path.name)
                continue
            for rows in table_rows(part, table, timed=False):
                size, key = len(rows["x"]), rows.get("frame", rows.get("time"))
                units = (part.length_unit, part.time_unit, part.speed_unit, part.angle_unit)
                first = first or (set(rows), units, part.interval)
                if (set(rows), units, part.interval) != first:
                    raise InputError(
                        f"{path}: its columns or units differ from those of {paths[0].name}. "
                        "Read only the files of one recording, with a pattern such as 'run1_*.csv'."
                    )
                if key is None:
                    recording.note("Time", "Each file is one frame, numbered as its name is.")
                    rows["frame"] = np.full(size, number)
                elif "id" not in rows and "id" not in recording.options.columns:
                    if per_particle is None and size > 1:
                        per_particle = len(np.unique(key)) == size
                    if per_particle is not False:
                        recording.note("Ids", "Each file is one particle, numbered as its name is.")
                        rows["id"] = np.full(size, number)
                yield rows
        vars(recording).update(vars(part))
    if empty:
        recording.note("Left out", f"Empty, or without positions: {listed(empty, 5)}.")
