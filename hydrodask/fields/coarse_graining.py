"""Particles to fields, as a lazy Dask graph over chunks of time."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.utils import format_bytes

from hydrodask.arguments import whole_number
from hydrodask.domain import BoundaryLike, BoxLike, Domain, parse_boundary, parse_box
from hydrodask.errors import InputError
from hydrodask.fields.confinement import ArenaLike, confine_particles
from hydrodask.fields.definitions import Recipe, rank_of
from hydrodask.fields.kernel import Kernel
from hydrodask.fields.kernel_width import FEWEST_PER_KERNEL, choose_width, scan_widths
from hydrodask.fields.species import naming_notes
from hydrodask.fields.tasks import COUNTERS, TALLY, ChunkWork
from hydrodask.geometry.sides import wraps
from hydrodask.parallel import worker_memory
from hydrodask.particles.cleaning import UntrackedError, plan_tracks
from hydrodask.particles.extent import without_strays
from hydrodask.particles.warnings import step_warnings
from hydrodask.storage.fingerprint import fingerprint, stage_key
from hydrodask.storage.layout import field_dataset
from hydrodask.storage.particles import ParticleStore, as_particle_store

_CHUNK_OBSERVATIONS = 2**20
_CHUNK_BYTES = 2**25
TASK_OBSERVATIONS = 2**22
# The weights of one axis take time as the square of its nodes, about an hour at this many widths.
_MOST_WIDTHS = 1e5


def coarse_grain(
    particles: xr.Dataset,
    *,
    sigma: float | None = None,
    boundary: BoundaryLike | None = None,
    box: BoxLike | None = None,
    arena: ArenaLike | None = None,
    fields: str | Sequence[str] | None = None,
    max_gap: int | None = None,
    max_speed: float | None = None,
    chunk_frames: int | None = None,
) -> xr.Dataset:
    """Sum a Gaussian kernel over the particles of each frame. Nothing is computed yet.

    Args:
        particles: From `read`, `track` or `agents`.
        sigma: The kernel's standard deviation. By default it is chosen from the particles.
        boundary: "periodic", "wall" or "open", once or per axis. By default the file's, else open.
        box: The lower and upper edge of each axis. By default the file's, else their extent.
        arena: "auto", "disc:X,Y,R", or a file with a WKT polygon or a mask. By default the box.
        fields: Any of "rho", "p", "Q", "v", "j" and the names of per-particle columns. By default
            rho and p for particles with an orientation, rho and v for other tracks, and rho alone
            for positions that nothing links.
        max_gap: The most frames that a track may miss and still be bridged.
        max_speed: A faster step counts as an identity jump. By default it is measured.
        chunk_frames: Frames per task. The result does not depend on it.
    """
    store = as_particle_store(particles)
    source = store.attrs
    notes: list[str] = []
    domain = _domain(store, box, boundary, arena, notes)
    recipe = Recipe.choose(fields, store.variables, domain.dimensions, source.get("species", ()))
    notes += naming_notes(recipe.species, source.get("species", ()))
    if sigma is not None:
        _check_sigma(sigma, domain)
    scan = scan_widths(store, domain)
    if sigma is None:
        sigma, reason = choose_width(scan, domain)
        notes.append(f"Chose σ = {sigma:.3g}, because {reason}. Set it with --sigma.")
    kernel = Kernel(domain, float(sigma))
    warnings = list(source.get("warnings", ()))
    cleaning = partial(plan_tracks, store, domain, max_gap=max_gap, max_speed=max_speed)
    try:
        plan = cleaning(velocities="j" in recipe.sums)
    except UntrackedError as cause:
        if fields is not None:
            raise
        recipe, plan = replace(recipe, names=("rho",)), cleaning(velocities=False)
        warnings.append(f"Only the density is made. {cause}")
    frame_bytes = _check_size(kernel, recipe)
    per_kernel = scan.particles_per_kernel(sigma) / len(recipe.species)
    warnings += step_warnings(store, domain, kernel.sigma, polar="p" in recipe.names)
    if per_kernel < FEWEST_PER_KERNEL:
        warnings.append(
            f"A kernel holds only about {per_kernel:.1f} particles, so the fields follow single "
            "particles rather than a fluid of them. A larger --sigma helps, if the box allows it."
        )
    most = dask.config.get("hydrodask.task-observations", TASK_OBSERVATIONS)
    job = ChunkWork(store, plan, kernel, recipe, most)
    frames = _frames_per_chunk(job, frame_bytes, chunk_frames)
    key = stage_key(
        __name__, store.state(), [repr(asdict(each)) for each in (plan, kernel, recipe)]
    )
    attrs = {
        "sigma": kernel.sigma,
        "particles_per_kernel": per_kernel,
        "width_scan": scan.to_attrs(),
        "length_unit": source.get("length_unit", ""),
        "time_unit": source.get("time_unit", ""),
        "notes": [*source.get("notes", ()), *notes, *plan.notes()],
        "warnings": warnings,
        "provenance": {"particles": source.get("provenance", {}), "tracks": plan.velocities},
    }
    return _lazy_fields(job, frames, fingerprint(key, frames, most), attrs)


def _domain(
    store: ParticleStore,
    box: BoxLike | None,
    boundary: BoundaryLike | None,
    arena: ArenaLike | None,
    notes: list[str],
) -> Domain:
    source = store.attrs
    dimensions = source["dimensions"]
    boundaries = parse_boundary(boundary or source.get("boundary") or "open", dimensions)
    stated = parse_box(source["box"] if box is None else box, dimensions)
    measured = box is None and source.get("box_source") == "extent"
    bounds = without_strays(store, stated) if measured else stated
    edges = " × ".join(f"[{lower:.4g}, {upper:.4g}]" for lower, upper in bounds)
    for (lower, upper), (least, most) in zip(bounds, source.get("extent", bounds), strict=True):
        if (most < lower or least > upper) and not any(map(wraps, boundaries)):
            raise InputError(
                f"No particle lies in the box {edges}: one axis spans [{least:.4g}, {most:.4g}]. "
                "Give --box in the units that --scale produces."
            )
    domain = Domain(bounds, boundaries)
    # Readers say "open" where they know no better.
    sides_given = boundary is not None or not domain.has_open_side
    domain = confine_particles(
        store, domain, arena, sides_given=sides_given, box_given=not measured, notes=notes
    )
    if boundary is None and not source.get("boundary") and domain.has_open_side:
        notes.append(
            "Chose open boundaries, because the source names none. For a tank or a periodic "
            "simulation, set --boundary wall or --boundary periodic."
        )
    if measured and domain.arena is None:
        strays = ", less a few that lie far from all others" * (bounds != stated)
        notes.append(f"The box is the extent of the positions{strays}, {edges}. Set it with --box.")
    return domain


def _check_sigma(sigma: float, domain: Domain) -> None:
    side = min(domain.lengths)
    if not (isinstance(sigma, Real) and 0 < sigma <= side):
        raise InputError(
            f"σ must be above 0 and no larger than the box, whose shortest side is {side:.4g}, but "
            f"it is {sigma if isinstance(sigma, Real) else repr(sigma)}. Give --sigma in the units "
            "that --scale produces, or leave it out."
        )


def _check_size(kernel: Kernel, recipe: Recipe) -> int:
    """The bytes that one frame takes while it is coarse-grained."""
    if max(kernel.domain.lengths) > _MOST_WIDTHS * kernel.sigma:
        raise InputError(
            f"The box may be at most {_MOST_WIDTHS:.0e} times σ, which is {kernel.sigma:.3g}. "
            "Choose a larger --sigma or a smaller --box."
        )
    nodes = 2 * math.prod(kernel.fine_shape) + 3 * math.prod(kernel.shape)
    size = 8 * len(recipe.species) * len(recipe.channels) * nodes
    if size > worker_memory():
        raise InputError(
            f"σ = {kernel.sigma:.3g} needs a grid of {' × '.join(map(str, kernel.shape))}, or "
            f"{format_bytes(size)} a frame, but a task may use {format_bytes(worker_memory())}. "
            "Choose a larger --sigma or a smaller --box."
        )
    return size


def _frames_per_chunk(job: ChunkWork, frame_bytes: int, asked: int | None) -> int:
    if asked is not None:
        return whole_number("chunk_frames", asked, least=1)
    # Whole stored chunks where the count is constant, so that none is decoded twice.
    stored = job.store.chunk_observations
    observations = max(_CHUNK_OBSERVATIONS // stored, 1) * stored
    return int(max(min(observations // job.store.count.max(), _CHUNK_BYTES // frame_bytes), 1))


def _lazy_fields(job: ChunkWork, frames: int, key: str, attrs: dict[str, Any]) -> xr.Dataset:
    kernel, recipe, time = job.kernel, job.recipe, job.store.time
    edges = [*range(0, len(time), frames), len(time)]
    name, layer = f"coarse-grain-{key}", {}
    for index in range(len(edges) - 1):
        layer.update(_chunk_tasks(job, (name, index), edges[index], edges[index + 1]))
    graph = HighLevelGraph.from_collections(name, layer)

    def array(variable: str, shape: tuple[int, ...], dtype: type) -> da.Array:
        own, rest = f"pick-field-{fingerprint(key, variable)}", (0,) * len(shape)
        picks: dict[Any, Any] = {
            (own, i, *rest): Task((own, i, *rest), getitem, TaskRef((name, i)), variable)
            for i in range(len(edges) - 1)
        }
        layers = HighLevelGraph({**graph.layers, own: picks}, {name: set(), own: {name}})
        chunks = (tuple(np.diff(edges).tolist()), *((size,) for size in shape))
        return da.Array(layers, own, chunks, meta=np.empty((0, *rest), dtype))

    made = dict.fromkeys([*recipe.sums, *recipe.names])
    arrays = {
        field + suffix: array(
            field + suffix, (recipe.dimensions,) * rank_of(field) + kernel.shape, float
        )
        for suffix in recipe.species
        for field in made
    }
    dataset = field_dataset(
        arrays, time=time.copy(), nodes=kernel.nodes, domain=kernel.domain, attrs=attrs
    )
    for index, suffix in enumerate(recipe.species):
        label = {"species": str(job.store.attrs["species"][index])} if suffix else {}
        for field in made:
            dataset[field + suffix].attrs = _field_attrs(field, suffix, recipe, attrs) | label
    if (
        job.plan.halo
        or job.plan.velocities != "none"
        or not all(side.is_periodic for side in kernel.domain.sides)
    ):
        tally = array(TALLY, (len(COUNTERS),), np.int64)
        dataset[TALLY] = (("time", "counter"), tally, {"auxiliary": 1, "counters": list(COUNTERS)})
    return dataset


def _chunk_tasks(job: ChunkWork, key: tuple[str, int], start: int, stop: int) -> dict[Any, Task]:
    parts = job.parts(start, stop)
    if parts <= 1:
        return {key: Task(key, ChunkWork.whole, job, start, stop)}
    keys = [(f"sum-part-{key[0].rsplit('-', 1)[1]}", key[1], part) for part in range(parts)]
    tasks = {
        each: Task(each, ChunkWork.sum_part, job, start, stop, each[2], parts) for each in keys
    }
    return {**tasks, key: Task(key, ChunkWork.finish, job, *map(TaskRef, keys))}


def _field_attrs(name: str, suffix: str, recipe: Recipe, source: dict[str, Any]) -> dict[str, Any]:
    # Dimensions are known even where units are not.
    length, time = source["length_unit"] or "L", source["time_unit"] or "T"
    attrs: dict[str, Any] = {} if name in recipe.names else {"auxiliary": 1}
    if name == "rho":
        attrs["density"] = 1
    if name == "v":
        attrs.update(numerator="j" + suffix, denominator="rho" + suffix)
    if name in ("rho", "p", "Q"):
        attrs["units"] = f"{length}^-{recipe.dimensions}"
    if name in ("v", "j"):
        power = 1 if name == "v" else 1 - recipe.dimensions
        attrs["units"] = f"{length}^{power} {time}^-1"
    return attrs
