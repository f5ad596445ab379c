"""From tables to rows: wide or long, from a known tracker or not, in one file or many."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from hydrodask.errors import InputError
from hydrodask.readers.columns import USUAL_NAMES, choose_columns, usual_role
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording, Rows
from hydrodask.readers.tables.table import Table
from hydrodask.readers.tables.wide import find_particles, read_wide
from hydrodask.readers.trackers.exports import as_deeplabcut, export_names
from hydrodask.readers.trackers.pedestrians import adopt_frame_rate, as_petrack

TableOpener = Callable[[Recording, Path, ReadOptions], Table]


def table_rows(
    recording: Recording, table: Table, options: ReadOptions, *, timed: bool = True
) -> Iterator[Rows]:
    """`timed=False` accepts a table of one frame, with no column for frame or time."""
    adopt_frame_rate(recording, table.comments)
    table = as_petrack(recording, table, options)
    table = _without_copies(as_deeplabcut(recording, table, options), options)
    aliases = export_names(recording, table)
    if aliases is USUAL_NAMES and (particles := find_particles(table.names, options.columns)):
        yield from read_wide(recording, table, particles, options.columns)
        return
    if not table.headed and not options.columns.get("x"):
        raise InputError(
            f"{table.place}: its {len(table.names)} columns have no names. Say which is which by "
            "position, counting from 1, as in --columns frame=1,id=2,x=3,y=4."
        )
    selection = choose_columns(
        table.names, options.columns, place=table.place, aliases=aliases, timed=timed
    )
    recording.adopt(selection)
    for chunk in table.read({index: role for role, index in selection.indices.items()}):
        yield _without_empty_rows({role: chunk[i] for role, i in selection.indices.items()})


def _without_copies(table: Table, options: ReadOptions) -> Table:
    """pandas writes an index that is also a column twice, as with trackpy's filtered tracks."""
    names = list(table.names)
    for index, name in enumerate(table.names[:2]):
        role = usual_role(name)
        if role in ("frame", "id") and role not in options.columns and name in names[index + 1 :]:
            twin = names.index(name, index + 1)
            chunk = next(iter(table.read({index: role, twin: role})), None)
            if chunk is None or pd.Series(chunk[index]).equals(pd.Series(chunk[twin])):
                names[index] = ""
    return replace(table, names=names)


def _without_empty_rows(rows: Rows) -> Rows:
    if rows["x"].dtype.kind != "f" or not np.isnan(rows["x"]).any():
        return rows
    numbers = [pd.isna(column) for role, column in rows.items() if role not in ("id", "species")]
    held = ~np.all(numbers, axis=0)
    return {role: column[held] for role, column in rows.items()}


def read_tables(
    open_table: TableOpener, recording: Recording, paths: Sequence[Path], options: ReadOptions
) -> Iterator[Rows]:
    """Several files are parts of one table, or one frame each, or one particle each."""
    if len(paths) == 1:
        yield from table_rows(recording, open_table(recording, paths[0], options), options)
        return
    per_particle: bool | None = None
    first_roles, first_units = None, None
    for path, number in zip(paths, _file_numbers(paths), strict=True):
        with damage_reported(path):
            table = open_table(recording, path, options)
            part = replace(recording, length_unit="", time_unit="", angle_unit=None)
            for rows in table_rows(part, table, options, timed=False):
                if find_particles(table.names, options.columns) and _unnumbered(table):
                    raise InputError(
                        f"{path}: wide tables with no frame or time column cannot be joined. "
                        "Read one file at a time."
                    )
                size, key = len(rows["x"]), rows.get("frame", rows.get("time"))
                units = (part.length_unit, part.time_unit, part.angle_unit, part.interval)
                first_roles, first_units = first_roles or set(rows), first_units or units
                if (set(rows), units) != (first_roles, first_units):
                    raise InputError(
                        f"{path}: its columns or units differ from those of {paths[0].name}. "
                        "Read only the files of one recording, with a pattern such as 'run1_*.csv'."
                    )
                if key is None:
                    recording.note("Each file is one frame, numbered as its name is.")
                    rows["frame"] = np.full(size, number)
                elif "id" not in rows and "id" not in options.columns:
                    if per_particle is None and size > 1:
                        per_particle = len(np.unique(key)) == size
                    if per_particle is not False:
                        recording.note("Each file is one particle, numbered as its name is.")
                        rows["id"] = np.full(size, number)
                yield rows
            vars(recording).update(vars(part))


def _unnumbered(table: Table) -> bool:
    return not {"frame", "time"} & set(map(usual_role, table.names))


def _file_numbers(paths: Iterable[Path]) -> list[int]:
    """The last number in the names that tells the files apart; else their order."""
    numbers = [re.findall(r"[0-9]{1,15}", path.name) for path in paths]
    for place in range(1, min(map(len, numbers)) + 1):
        values = [int(found[-place]) for found in numbers]
        if len(set(values)) == len(values):
            return values
    return list(range(len(numbers)))
