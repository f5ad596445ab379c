"""What the runs of one fit must have in common, and what a model remembers of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hydrodask.estimates.estimate import Unsuited
from hydrodask.estimates.frames import Frames, GridFrames
from hydrodask.fitting.shots import Shot
from hydrodask.model.model import Model

# Bins that differ by more than this hold another amount of noise, and blur a front differently.
_SAME_SPACING = 1.1
# Replicates differ by tens of percent. This much is a prefix such as milli.
_OTHER_UNIT = 100


def check_replicates(runs: Sequence[Frames]) -> list[str]:
    """Raise if the runs cannot share coefficients. Return warnings if they only differ."""
    first, warnings = runs[0], []
    for number, run in enumerate(runs[1:], start=2):
        if (run.ranks, run.domain.dimensions) != (first.ranks, first.domain.dimensions):
            raise Unsuited(
                f"Run 1 holds {', '.join(first.ranks)} in {first.domain.dimensions}D, but run "
                f"{number} holds {', '.join(run.ranks)} in {run.domain.dimensions}D. Replicates "
                "need the same fields: rename them with --columns."
            )
        for what, own in _units(run).items():
            if own and (theirs := _units(first)[what]) and own != theirs:
                raise Unsuited(
                    f"The unit of {what} is {theirs} in run 1 but {own} in run {number}. Convert "
                    "the replicates to the same units."
                )
        # The grid of particles follows from the box and σ, and says nothing of the measurement.
        if run.sigma is None and first.sigma is None:
            warnings += _grid_difference(first, run, number)
    return warnings


def check_sizes(shots: Sequence[Shot], names: Sequence[str]) -> list[str]:
    """Warnings for fields whose values suggest that runs are in different units."""
    warnings = []
    for name in names:
        sizes: dict[int, float] = {}
        for shot in shots:
            size = float(np.abs(np.nan_to_num(shot.measured.arrays[name])).max())
            sizes[shot.stretch.run + 1] = max(sizes.get(shot.stretch.run + 1, 0), size)
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[large] > _OTHER_UNIT * sizes[small]:
            warnings.append(
                f"{name} reaches {sizes[large]:.3g} in run {large} but only {sizes[small]:.3g} in "
                f"run {small}, which then hardly counts. If they are in different units, convert "
                "them."
            )
    return warnings


def placed(model: Model, frames: Frames, info: Mapping[str, Any]) -> Model:
    """The model with what it must remember of the data to be simulated alone."""
    geometry = model.geometry if frames.domain.is_plain else frames.domain
    return model.replace(info={**model.info, **info}, geometry=geometry)


def _units(frames: Frames) -> dict[str, str]:
    units = {"length": frames.attrs.get("length_unit"), "time": frames.attrs.get("time_unit")}
    if isinstance(frames, GridFrames):
        units |= {name: frames.store.variable_attrs[name].get("units") for name in frames.ranks}
    return {what: units.get(what) or "" for what in ("length", "time", *frames.ranks)}


def _grid_difference(first: Frames, run: Frames, number: int) -> list[str]:
    warnings = []
    for axis, theirs, own in zip(first.domain.axes, first.nodes, run.nodes, strict=True):
        steps = [float(np.mean(np.diff(nodes))) for nodes in (theirs, own)]
        grids = [f"{len(n)} nodes from {n[0]:.6g} to {n[-1]:.6g}" for n in (theirs, own)]
        found = (
            f"Along {axis}, the grid of run 1 has {grids[0]}, and that of run {number} {grids[1]}."
        )
        if max(steps) > _SAME_SPACING * min(steps):
            raise Unsuited(
                f"{found} Replicates need the same spacing: if their lengths are in different "
                "units, convert them, and otherwise bin them alike, or fit each alone and compare."
            )
        if len(theirs) != len(own):
            warnings.append(f"{found} Each run was forecast on its own grid.")
    return warnings[:1]
