"""Joins separately stored components into tensor fields, and gives fields usable names."""

import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import AXES
from hydrodask.errors import InputError
from hydrodask.readers.columns import listed
from hydrodask.readers.recording import Recording
from hydrodask.storage.layout import COMPONENT_DIMS
from hydrodask.terms.space import UNIT_VECTORS

# Relative to the largest value. A spectral solver leaves about 1e-6 in the imaginary part.
NEGLIGIBLE = 1e-4
# The name of the array that holds each component.
_Group = dict[tuple[int, ...], str]
_DENSITIES = ("rho", "density")
_MASKS = ("mask", "flag", "flags", "chc")
_RESERVED = {"time", *AXES, *COMPONENT_DIMS, "grad", "div", "lap", "curl", "perp", "dot", "advect"}
_RESERVED |= {"dt", *UNIT_VECTORS, *(f"d{axis}" for axis in AXES)}


@dataclass(frozen=True, eq=False)
class Field:
    """A field to store. `parts` maps a component to its array; () maps to the whole field."""

    name: str
    rank: int
    parts: Mapping[tuple[int, ...], xr.Variable]
    imaginary: bool = False

    @property
    def attrs(self) -> dict[str, Any]:
        stored = next(iter(self.parts.values())).attrs
        attrs: dict[str, Any] = {"units": str(stored.get("units", ""))}
        density = not self.rank and self.name.lower() in _DENSITIES
        static = all("time" not in part.dims for part in self.parts.values())
        found = {"density": density, "auxiliary": False, "static": static}
        return attrs | {flag: 1 for flag, holds in found.items() if holds or stored.get(flag)}

    def read(self, label: str, start: int, stop: int) -> np.ndarray:
        """Real float64 frames, shaped (time, *components, *grid), with NaN where not finite."""
        place = f"{label}: {self.name!r} in frames {start} to {stop - 1}"
        parts = {}
        for index, part in self.parts.items():
            values = _frames(part, start, stop)
            parts[index] = np.array(values.imag if self.imaginary else values.real, float)
            parts[index][~np.isfinite(values)] = np.nan
        dimensions = values.ndim - 1
        if () in parts:
            values = parts[()]
        elif self.rank == 1:
            values = np.stack([parts[(axis,)] for axis in range(dimensions)], axis=1)
        else:
            values = _complete_tensor(parts, dimensions)
        if self.rank == 2:
            _check_symmetric_traceless(place, values)
        return values


def _frames(array: xr.Variable, start: int, stop: int) -> np.ndarray:
    block = array.isel(time=slice(start, stop), missing_dims="ignore")
    block = block.compute(scheduler="synchronous").set_dims({"time": stop - start, **block.sizes})
    return block.transpose("time", *COMPONENT_DIMS, *AXES, missing_dims="ignore").values


def gather_fields(recording: Recording, grid: xr.Dataset) -> list[Field]:
    """The fields of a standard dataset. Each join and each change of name is noted."""
    columns = recording.options.columns
    unwanted = {name.lower() for name, theirs in columns.items() if theirs is None}
    arrays = {str(n): a.variable for n, a in grid.items() if str(n).lower() not in unwanted}
    if not arrays:
        raise recording.error("--columns leaves out every field. Keep at least one.")
    for name in [name for name in arrays if name.lower() in _MASKS and len(arrays) > 1]:
        del arrays[name]
        recording.warn(f"{name!r} is not applied. To mask points, set the fields to NaN there.")
    ranks = {name: len(set(array.dims) & set(COMPONENT_DIMS)) for name, array in arrays.items()}
    scalars = [name for name in arrays if not ranks[name]]
    fields = []
    for base, names in _groups(scalars, len(set(grid.dims) & set(AXES)), columns).items():
        if base in arrays and base not in names.values():
            continue
        parts = {index: arrays.pop(name) for index, name in names.items()}
        fields.append(Field(base, len(next(iter(parts))), parts))
        recording.note(
            "Fields",
            f"Joined {listed(names.values())} as the components of {base!r}. If they are separate "
            f"scalars, rename them, as in --columns a={next(iter(names.values()))}.",
        )
    fields += [Field(name, ranks[name], {(): array}) for name, array in arrays.items()]
    for field in [field for field in fields if _is_complex(field, grid.sizes["time"])]:
        name, at = field.name, fields.index(field)
        real, imaginary = replace(field, name=f"{name}_re"), replace(field, name=f"{name}_im")
        fields[at : at + 1] = [real, replace(imaginary, imaginary=True)]
        recording.note("Fields", f"{name!r} is complex, so it becomes {name}_re and {name}_im.")

    renamed: list[Field] = []
    for field in fields:
        name = "u" if field.name == "usol" and len(fields) == 1 else _identifier(field.name)
        others = {each.name for each in (*renamed, *fields) if each is not field}
        while name in others:
            name += "_"
        if name != field.name:
            recording.note("Fields", f"The field {field.name!r} is called {name!r}.")
        renamed.append(replace(field, name=name))
    return renamed


def _groups(names: list[str], dimensions: int, named_by_user: Collection[str]) -> dict[str, _Group]:
    """Tensor name -> component -> array name, for the sets of components that are complete."""
    letters = "".join(AXES[:dimensions])
    groups: dict[str, _Group] = {}
    for rank in (2, 1) if dimensions > 1 else (1,):
        taken = {name for group in groups.values() for name in group.values()}
        found: dict[str, _Group] = {}
        for name in names:
            match = re.fullmatch(rf"(.+?)[_ ]?([{letters}]{{{rank}}})", name, re.IGNORECASE)
            if match and name not in taken:
                index = tuple(letters.index(letter) for letter in match[2].lower())
                found.setdefault(match[1], {})[index] = name
        for base, group in found.items():
            # On a line, "ux" is more likely a derivative and "flux" a scalar than a component.
            plausible = dimensions > 1 or base in ("v", "p", "j")
            if plausible and base not in groups and _is_complete(group, rank, dimensions):
                groups[base] = dict(sorted(group.items()))
    for spelling in ("uvw"[:dimensions], "UVW"[:dimensions]):
        unclaimed = "v" not in groups and not set(spelling) & set(named_by_user)
        if dimensions > 1 and unclaimed and set(spelling) <= set(names):
            groups["v"] = {(axis,): name for axis, name in enumerate(spelling)}
    return groups


def _is_complete(group: Collection[tuple[int, ...]], rank: int, dimensions: int) -> bool:
    if rank == 1:
        return len(group) == dimensions
    # The last diagonal entry follows from the zero trace.
    needed = {(i, j) for i in range(dimensions - 1) for j in range(i, dimensions)}
    return needed <= {tuple(sorted(index)) for index in group}


def _complete_tensor(parts: Mapping[tuple[int, ...], np.ndarray], dimensions: int) -> np.ndarray:
    entries = {index[::-1]: values for index, values in parts.items()} | dict(parts)
    last = dimensions - 1
    entries.setdefault((last, last), -np.sum([parts[i, i] for i in range(last)], axis=0))
    rows = [[entries[i, j] for j in range(dimensions)] for i in range(dimensions)]
    return np.moveaxis(np.array(rows), 2, 0)


def _check_symmetric_traceless(place: str, values: np.ndarray) -> None:
    trace, skew = np.trace(values, axis1=1, axis2=2), values - values.swapaxes(1, 2)
    if max(_largest(trace), _largest(skew)) > NEGLIGIBLE * _largest(values):
        raise InputError(
            f"{place} has a trace of up to {_largest(trace):.3g} and an asymmetry of up to "
            f"{_largest(skew):.3g}, but a field of rank 2 must be symmetric and traceless. "
            "Save that part of it, and its trace as a scalar field."
        )


def _is_complex(field: Field, frames: int) -> bool:
    """Whether the imaginary part is anywhere more than rounding error."""
    parts = [part for part in field.parts.values() if part.dtype.kind == "c"]
    values = (_frames(part, frame, frame + 1) for part in parts for frame in range(frames))
    real, imaginary = np.max([(0, 0), *((_largest(v.real), _largest(v.imag)) for v in values)], 0)
    return bool(imaginary > NEGLIGIBLE * real)


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values), initial=0.0, where=np.isfinite(values)))


def _identifier(name: str) -> str:
    """An ASCII name that a term can hold. Greek letters are spelt out: ρ becomes rho."""
    letters = []
    for letter in unicodedata.normalize("NFKD", name):
        title = unicodedata.name(letter, "")
        if not unicodedata.combining(letter):
            letters.append(title.split()[-1].lower() if title.startswith("GREEK") else letter)
    safe = re.sub(r"[^A-Za-z0-9]+", "_", "".join(letters)).strip("_")
    usable = safe[:1].isalpha() and safe not in _RESERVED and not keyword.iskeyword(safe)
    return safe if usable else f"field_{safe}".rstrip("_")
