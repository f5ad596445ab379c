"""One of hydrodask's own particle stores as a recording, so that reading options apply to it."""

from collections.abc import Iterator

import numpy as np

from hydrodask.domain import parse_box
from hydrodask.readers.arrays import row_slices
from hydrodask.readers.columns import ROLES, choose_columns
from hydrodask.readers.recording import Recording, Rows
from hydrodask.storage.particles import ParticleStore

_EXACT_NAMES = {role: (role,) for role in ROLES}


def store_rows(store: ParticleStore, recording: Recording) -> Iterator[Rows]:
    attrs, options = store.attrs, recording.options
    recording.bounds = parse_box(attrs["box"]) if attrs.get("box_source") == "given" else None
    recording.boundaries = tuple(attrs["boundary"]) if attrs.get("boundary") else None
    recording.length_unit = attrs.get("length_unit", "")
    recording.time_unit = attrs.get("time_unit", "")
    recording.angle_unit = "radians"
    earlier = attrs.get("provenance", {}).get("options", {})
    for name in ("scale", "y_down"):
        if getattr(options, name) and earlier.get(name):
            recording.warn(
                f"it was already imported with --{name.replace('_', '-')}, which is now "
                "applied a second time. Leave it out unless you mean that."
            )
    names = ["frame", "time", *store.variables]
    others = {name: name for name in names if name not in ROLES}
    requested = others | dict(options.columns)
    indices = choose_columns(names, requested, recording.place, _EXACT_NAMES, timed=True)
    species = np.array(attrs.get("species", ()), object)
    for frames in row_slices((len(store.time), int(store.count.max()))):
        batch = store.read(frames.start, frames.stop)
        columns = {"frame": batch.frame.repeat(batch.count), "time": batch.time.repeat(batch.count)}
        columns |= batch.columns
        if species.size and "species" in columns:
            columns["species"] = species[columns["species"]]
        yield {role: columns[names[index]] for role, index in indices.items()}
