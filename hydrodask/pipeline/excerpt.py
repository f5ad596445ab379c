"""The start of a source, for a look that does not wait for all of it."""

import inspect
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.readers.gridded.coordinates import coordinate_role
from hydrodask.readers.importing import shortening
from hydrodask.readers.reading import is_footage, read
from hydrodask.readers.recording import Format, Recording, Rows

_TOPIC = "Excerpt"
_MOST_ROWS, _MOST_SECONDS = 6_000_000, 1.5
_MOST_VALUES = 2**24
_VIDEO_FRAMES = 6


def read_excerpt(source: Any, options: Mapping[str, Any]) -> tuple[xr.Dataset, bool]:
    """As `read`, and whether the source was cut short. A store that needs no change opens whole."""
    if is_footage(source):
        return _track_start(source, options), True
    token = shortening.set(_shortened)
    try:
        data = read(source, **options)
    finally:
        shortening.reset(token)
    return data, _TOPIC in data.attrs.get("provenance", {}).get("decisions", ())


def _track_start(source: Any, options: Mapping[str, Any]) -> xr.Dataset:
    from hydrodask.readers.video.tracking import track

    # The others concern tables. Pictures are always turned so that y points up.
    known = inspect.signature(track).parameters
    options = {name: value for name, value in options.items() if name in known}
    return track(source, **{"frames": f"0:{_VIDEO_FRAMES}", **options})


def _shortened(form: Format) -> Format:
    first = _first_frames if form.kind == "fields" else _first_rows
    # Under another name, so that the import is never taken for that of the whole source.
    return replace(form, name=f"{form.name}, at a glance", read=partial(first, form))


def _first_rows(form: Format, recording: Recording) -> Iterator[Rows]:
    deadline, count = time.monotonic() + _MOST_SECONDS, 0
    chunks = iter(form.read(recording))
    chunk = next(chunks, None)
    while chunk is not None:
        count += len(chunk["x"])
        spent = count > _MOST_ROWS or time.monotonic() > deadline
        # A reader may fill the same arrays again.
        chunk = {name: column.copy() for name, column in chunk.items()}
        following = next(chunks, None)
        if spent and following is not None:
            recording.note(_TOPIC, f"Only the first {count:,} rows were read for this look.")
            yield _whole_frames(chunk)
            return
        yield chunk
        chunk = following


def _whole_frames(rows: Rows) -> Rows:
    """Less the last frame, which may go on in the next chunk."""
    clock = rows["frame" if "frame" in rows else "time"]
    if len(clock) and clock[0] < clock[-1] and (np.diff(clock) >= 0).all():
        return {name: column[clock < clock[-1]] for name, column in rows.items()}
    return rows


def _first_frames(form: Format, recording: Recording) -> xr.Dataset:
    dataset = form.read(recording)
    named = recording.options.columns.get("time")
    for name in (*dataset.dims, *dataset.variables):
        if dataset[name].ndim == 1 and (name == named or coordinate_role(str(name)) == "time"):
            (along,), frames = dataset[name].dims, dataset[name].size
            values = sum(each.size for each in dataset.data_vars.values())
            kept = max(frames * _MOST_VALUES // max(values, 1), 2)
            if kept < frames:
                recording.note(_TOPIC, f"Only the first {kept:,} of {frames:,} frames were read.")
            return dataset.isel({along: slice(kept)})
    return dataset
