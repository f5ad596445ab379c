"""pandas and Dask data frames, and Parquet files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as parquet

from hydrodask.errors import InputError
from hydrodask.readers.arrays import row_slices
from hydrodask.readers.columns import LABEL_ROLES
from hydrodask.readers.recording import CHUNK_ROWS, Recording
from hydrodask.readers.tables.interpreting import table_format
from hydrodask.readers.tables.table import Chunk, Table, Wanted, position_names


def is_data_frame(source: object) -> bool:
    lazy = hasattr(source, "npartitions") and hasattr(source, "columns")
    return lazy or isinstance(source, pd.DataFrame)


def frame_table(frame: Any, place: str = "the data frame") -> Table:
    """A Dask frame is computed one partition at a time."""
    lazy = not isinstance(frame, pd.DataFrame)
    example = _with_named_index(frame._meta if lazy else frame.iloc[:0])

    def read(wanted: Wanted) -> Iterator[Chunk]:
        for part in (each.compute() for each in frame.partitions) if lazy else [frame]:
            for rows in row_slices((len(part),)):
                chunk = _with_named_index(part.iloc[rows])
                yield {i: _values(chunk.iloc[:, i], role, place) for i, role in wanted.items()}

    headed = not all(isinstance(name, int | np.integer) for name in example.columns)
    names = _names(example) if headed else position_names(example.shape[1])
    return Table(place, names, read, headed)


def parquet_table(recording: Recording, path: Path) -> Table:
    # The pandas metadata is ignored: the index is then a column like any other.
    schema = parquet.read_schema(path)
    example = schema.empty_table().to_pandas(ignore_metadata=True)

    def read(wanted: Wanted) -> Iterator[Chunk]:
        names = {index: schema.names[index] for index in wanted}
        with parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(names.values())):
                columns = {i: batch[name].to_pandas().rename(name) for i, name in names.items()}
                yield {i: _values(columns[i], role, str(path)) for i, role in wanted.items()}

    return Table(str(path), _names(example), read)


PARQUET = table_format("Parquet", lambda found: found.start.startswith(b"PAR1"), parquet_table)


def _with_named_index(frame: pd.DataFrame) -> pd.DataFrame:
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def _names(frame: pd.DataFrame) -> list[str]:
    names = ["_".join(map(str, n)).strip("_") if isinstance(n, tuple) else str(n) for n in frame]
    return [
        f"{name} (s)" if dtype.kind in "mM" else name
        for name, dtype in zip(names, frame.dtypes, strict=True)
    ]


def _values(column: pd.Series, role: str, place: str) -> np.ndarray:
    if column.dtype.kind == "M":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float, na_value=np.nan)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy()
    if role in LABEL_ROLES:
        return column.to_numpy(object, na_value="")
    try:
        return column.astype(object).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{place}: the column {column.name!r} does not hold numbers ({error}). "
            f"Convert it, or name another with --columns {role}=NAME."
        ) from None
