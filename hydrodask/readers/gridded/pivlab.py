"""PIVlab's MATLAB files: a cell for each frame, with meshgrids of x, y, u, v and typevector."""

import re

import numpy as np
import xarray as xr

from hydrodask.readers.containers import cells_in
from hydrodask.readers.gridded.piv import vector_fields
from hydrodask.readers.recording import Format, Recording, Rows


def _stage(recording: Recording) -> str | None:
    """The ending of the best velocities that the file has: validated, but not yet smoothed."""
    cells = {name: cell[0].shape for name, cell in cells_in(recording.container).items()}
    if len(shape := cells.get("x", ())) != 2 or min(shape) < 2 or cells.get("y") != shape:
        return None
    stages = ("_filtered", "_filt", "_original", "")
    return next((s for s in stages if cells.get(f"u{s}") == cells.get(f"v{s}") == shape), None)


def _read(recording: Recording) -> xr.Dataset:
    cells, stage = cells_in(recording.container), _stage(recording)
    names = {"x": "x", "y": "y", "vx": f"u{stage}", "vy": f"v{stage}"}
    names["type"] = f"typevector{stage}" if f"typevector{stage}" in cells else "typevector"
    names = {role: name for role, name in names.items() if name in cells}
    recording.adopt_columns(names)
    if units := re.findall(r"\[(.+?)\]", str(recording.container.get("units", ""))):
        recording.length_unit, recording.speed_unit = units[0], units[-1]

    def load(i: int) -> tuple[str, Rows]:
        columns = {role: np.ravel(cells[name][i][...]) for role, name in names.items()}
        return f"{recording.place}, frame {i + 1}", columns

    return vector_fields(recording, load, np.arange(len(cells["x"])))


PIVLAB = Format("PIVlab vectors", lambda found: _stage(found) is not None, _read, "fields")
