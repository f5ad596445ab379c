"""Averages over one axis, for corridors, lanes and fronts. The other axes become x and y."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.domain import AXES, BoundaryLike, BoxLike, Domain
from hydrodask.errors import InputError
from hydrodask.fields.coarse_graining import _domain, coarse_grain
from hydrodask.fields.confinement import BOX
from hydrodask.particles.channel import SAME_WIDTH, measure_channel
from hydrodask.particles.streams import STREAMS, Directions, find_directions, frame_ranges
from hydrodask.storage import files
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.layout import (
    COMPONENT_DIMS,
    ORIENTATIONS,
    VELOCITIES,
    FrameBatch,
    ParticleMetadata,
    field_dataset,
    field_ranks,
)
from hydrodask.storage.particles import ParticleStore, as_particle_store, write_particles
from hydrodask.storage.scratch import scratch_path
from hydrodask.terms.space import is_density

# Within 2σ of an open side the kernel sees only inwards, so what passes there seems to come early.
_WIDTHS_BETWEEN_OPEN_SIDES = 10


def average(
    data: xr.Dataset, axis: str, *, streams: bool | None = None, **graining: Any
) -> xr.Dataset:
    """Fields averaged over one axis. Densities stay per area or volume.

    Args:
        data: Particles or fields, from `read`.
        axis: "x", "y" or "z". The axes that remain are called x and y, in order.
        streams: Whether tracks become the species `plus` and `minus` by their direction along the
            one axis that remains. By default they do if there are two opposed streams.
        graining: For particles, the keywords of `coarse_grain`. `box` and `boundary` describe the
            particles as they were read, with the averaged axis.
    """
    axes = AXES[: len(data.attrs.get("box", ()))]
    if len(axes) < 2:
        raise InputError(
            "--average needs data with two or three axes, and these lie on a line. Leave it out."
        )
    if axis not in axes:
        raise InputError(
            f"These data have the axes {', '.join(axes)}, so there is no {axis!r} to average over. "
            "Name the axis across the corridor, as in --average y."
        )
    if "observation" in data.dims:
        return _of_particles(as_particle_store(data), axes.index(axis), streams, **graining)
    return _of_fields(data, axes.index(axis))


def _of_particles(
    store: ParticleStore,
    across: int,
    streams: bool | None,
    box: BoxLike | None = None,
    boundary: BoundaryLike | None = None,
    **graining: Any,
) -> xr.Dataset:
    source = store.attrs
    notes = list(source.get("notes", ()))
    domain = _domain(store, box, boundary, BOX, notes)
    stated = box is not None or source.get("box_source") != "extent"
    width, reduced = _cross_section(store, domain, across, stated, notes)
    directions = _directions(store, domain, across, streams, notes)
    if domain.dimensions == 3 and "nx" in store.variables:
        notes.append(
            "Orientations in space have no place in the averaged plane, and were left out."
        )
    metadata = ParticleMetadata(
        reduced.dimensions,
        reduced.bounds,
        reduced.boundaries,
        source.get("length_unit", ""),
        source.get("time_unit", ""),
        list(STREAMS if directions else source.get("species", ())),
        notes,
        list(source.get("warnings", ())),
        dict(source.get("provenance", {})),
    )
    key = fingerprint(store.state(), repr(domain), across, metadata)
    path = scratch_path("averaged.zarr", key=key)
    if not files.exists(path):
        write_particles(
            path, _flattened(store, domain, across, directions), metadata, fingerprint=key
        )
    flat = ParticleStore(path).dataset()
    fields = coarse_grain(flat, **graining)
    sides = [length for length, cut in zip(reduced.lengths, reduced.cut, strict=True) if cut]
    widest = min(sides, default=np.inf) / _WIDTHS_BETWEEN_OPEN_SIDES
    if graining.get("sigma") is None and fields.attrs["sigma"] > widest:
        graining["sigma"] = widest
        fields = coarse_grain(flat, **graining)
        fields.attrs["notes"].append(
            f"Chose σ = {widest:.3g}, to keep most of the box clear of its open sides. Set it with "
            "--sigma."
        )
    length, time = source.get("length_unit") or "L", source.get("time_unit") or "T"
    for name, variable in fields.data_vars.items():
        if "x" not in variable.dims or "denominator" in variable.attrs:
            continue
        fields[name] = variable.copy(data=variable.data / width)
        if "units" in variable.attrs:
            flux = str(name).partition("_")[0] == "j"
            per_area = f"{length}^-{domain.dimensions}"
            per_width = f"{length}^{1 - domain.dimensions} {time}^-1"
            fields[name].attrs["units"] = per_width if flux else per_area
    averaged = {"axis": AXES[across], "width": width, "streams": directions is not None}
    return fields.assign_attrs(averaged=averaged)


def _cross_section(
    store: ParticleStore, domain: Domain, across: int, stated: bool, notes: list[str]
) -> tuple[float, Domain]:
    """The width to divide by, and the domain that remains."""
    name, side, reduced = AXES[across], domain.lengths[across], _without(domain, across)
    if not stated or domain.cut[across]:
        channel = measure_channel(store, domain, across)
        if not stated or channel.width < (1 - SAME_WIDTH) * side:
            notes.append(
                f"Averaged over {name}, where the particles take up a width of "
                f"{channel.width:.3g}. Set the walls with --box and --boundary."
            )
            cropped = channel.along and not np.allclose(channel.along, reduced.bounds[0])
            if channel.along and cropped and not stated and reduced.cut[0]:
                notes.append(
                    f"Kept the stretch from {channel.along[0]:.3g} to {channel.along[1]:.3g}, "
                    "beyond which that width changes."
                )
                reduced = Domain((channel.along,), reduced.boundaries)
            return channel.width, reduced
    notes.append(f"Averaged over {name}, across the box's width of {side:.4g}.")
    return side, reduced


def _directions(
    store: ParticleStore, domain: Domain, across: int, wanted: bool | None, notes: list[str]
) -> Directions | None:
    possible = domain.dimensions == 2 and "id" in store.variables
    if wanted and not possible:
        raise InputError(
            "Streams are told apart by following tracks along a corridor in the plane, and these "
            "particles have no ids, or lie in space. Name the ids with --columns id=NAME."
        )
    labelled = len(store.attrs.get("species", ())) > 1
    if wanted is False or not possible or (labelled and not wanted):
        return None
    directions = find_directions(store, domain, 1 - across)
    if not (wanted or directions.opposed):
        return None
    notes.append(
        "Tracks pass each other in two streams, which became the species plus ({:.0%} of the "
        "sightings) and minus ({:.0%}).".format(*directions.shares)
    )
    return directions


def _flattened(
    store: ParticleStore, domain: Domain, across: int, directions: Directions | None
) -> Iterator[FrameBatch]:
    kept = [axis for axis in range(domain.dimensions) if axis != across]
    lower, upper = domain.bounds[across]
    for start, stop in frame_ranges(store):
        batch = store.read(start, stop)
        old = dict(batch.columns)
        new = {n: old[n] for n in old if n not in (*AXES, *VELOCITIES, *ORIENTATIONS, "theta")}
        for names in (AXES, VELOCITIES):
            new |= {names[i]: old[names[axis]] for i, axis in enumerate(kept) if names[axis] in old}
        if domain.cut[across]:
            inside = (lower <= old[AXES[across]]) & (old[AXES[across]] <= upper)
            new["x"] = np.where(inside, new["x"], np.nan)
        if domain.dimensions == 2 and ("theta" in old or "ny" in old):
            angle = old["theta"] if "theta" in old else np.arctan2(old["ny"], old["nx"])
            new["theta"] = angle - kept[0] * np.pi / 2
        if directions:
            new["species"] = directions.species(old["id"])
        yield replace(batch, columns=new)


def _of_fields(data: xr.Dataset, across: int) -> xr.Dataset:
    domain, axis = Domain.from_attrs(data.attrs), AXES[across]
    reduced = _without(domain, across)
    kept = [name for name in domain.axes if name != axis]
    nodes = data[axis].to_numpy()
    widths = xr.DataArray(np.gradient(nodes) if len(nodes) > 1 else [1.0], dims=axis)
    notes = [*data.attrs.get("notes", ()), f"Averaged over {axis}, wherever there are values."]
    arrays = {}
    for name, rank in field_ranks(data).items():
        if rank == 2 and reduced.dimensions == 1:
            notes.append(f"A line has no traceless tensor, so {name} was left out.")
            continue
        weights, density = widths, "rho" + name[1:]
        if name.partition("_")[0] == "v" and is_density(density) and density in data:
            # Weighted so that the mean flux is still the density times the velocity.
            weights = widths * data[density].clip(min=0).fillna(0)
        components = COMPONENT_DIMS[:rank]
        part = data[name].isel({dim: [AXES.index(each) for each in kept] for dim in components})
        mean = part.weighted(weights).mean(axis).transpose("time", *components, *kept).data
        if rank == 2:
            trace = mean[:, 0, 0] + mean[:, 1, 1]
            mean = mean - np.eye(2)[:, :, None, None] * trace[:, None, None] / 2
        arrays[name] = mean
    # The rest describes the grid or the store that these fields no longer have.
    carried = ("sigma", "length_unit", "time_unit", "warnings", "provenance")
    attrs = {key: data.attrs[key] for key in carried if key in data.attrs}
    fields = field_dataset(
        arrays,
        time=data["time"].to_numpy(),
        nodes=[data[name].to_numpy() for name in kept],
        domain=reduced,
        attrs={**attrs, "notes": notes, "averaged": {"axis": axis, "streams": False}},
    )
    for name in arrays:
        own = data[name].attrs
        fields[name].attrs = {key: own[key] for key in ("units", "density") if key in own}
    return fields


def _without(domain: Domain, across: int) -> Domain:
    kept = [axis for axis in range(domain.dimensions) if axis != across]
    return Domain(
        tuple(domain.bounds[axis] for axis in kept), tuple(domain.boundaries[axis] for axis in kept)
    )
