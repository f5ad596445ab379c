"""What `--arena` means for a store of particles, and for gridded fields."""

import os
from dataclasses import replace

import numpy as np
import xarray as xr

from hydrodask.domain import Domain, Side
from hydrodask.errors import InputError
from hydrodask.fields.rims import fields_meet_a_wall, tracks_cross
from hydrodask.geometry.arenas import Arena, parse_arena
from hydrodask.geometry.finding import find_arena, find_masked_arena
from hydrodask.geometry.outlines import arena_of_mask, is_image, read_mask, read_wkt
from hydrodask.geometry.sides import OPEN, WALL
from hydrodask.parallel import map_tasks
from hydrodask.storage import files
from hydrodask.storage.layout import field_ranks
from hydrodask.storage.particles import ParticleStore

ArenaLike = str | os.PathLike[str] | Arena

AUTO, BOX = "auto", "box"
# Enough positions to draw a wall to 1% of the box, from enough times to see that it stays.
_POSITIONS, _FRAMES = 300_000, (12, 400)
_FRAMES_OF_FIELDS = 8
# Tracking errors put some positions just beyond a wall, and a few anywhere.
_SLACK, _MOST_OUTSIDE = 0.01, 0.01
# A mask may be rounded to whole pixels.
_SAME_PROPORTIONS = 0.02
_SET_IT = "Set the outline with --arena, and its condition with --boundary."


def confine_particles(
    store: ParticleStore,
    domain: Domain,
    arena: ArenaLike | None,
    *,
    sides_given: bool,
    box_given: bool,
    notes: list[str],
) -> Domain:
    """The domain with its arena. A box that was only measured becomes the one around the arena."""
    if arena is None or arena == BOX or (arena == AUTO and domain.dimensions != 2):
        return domain
    _check_dimensions(domain)
    frames = _sample_positions(store)
    rim = _common_side(domain) if sides_given else None
    if arena == AUTO:
        outline = find_arena(frames, domain)
        if outline is None:
            return domain
        crossed = tracks_cross(store, replace(domain, arena=outline))
        rim = rim or Side(OPEN if crossed else WALL)
        walled = not (sides_given or crossed) and np.ptp(store.count) == 0
        notes.append(
            f"The particles keep to {outline}, which is their arena. Its edge is taken as "
            f"{rim}{', since tracks end there' if crossed else ''}. {_SET_IT}"
        )
    else:
        outline = given_arena(arena, domain, None, box_given)
        walled = not sides_given
    if walled:
        domain = replace(domain, boundaries=(WALL,) * domain.dimensions)
    if not box_given:
        left, bottom, right, top = outline.shape.bounds
        around = ((left, right), (bottom, top))
        bounds = [domain.bounds[axis] if domain.periodic[axis] else around[axis] for axis in (0, 1)]
        domain = replace(domain, bounds=(*bounds, *domain.bounds[2:]))
    domain = domain.with_arena(outline, rim)
    _check_overlap(domain)
    if arena != AUTO:
        _check_inside(frames, domain, notes)
    return domain


def confine(
    fields: xr.Dataset, arena: ArenaLike = AUTO, *, sides_given: bool = False
) -> xr.Dataset:
    """Gridded fields with their arena, and NaN outside it. With "auto", often the same dataset."""
    domain = Domain.from_attrs(fields.attrs)
    if arena == BOX:
        if domain.arena is not None:
            fields = fields.copy()
            del fields.attrs["arena"], fields.attrs["arena_boundary"]
        return fields
    if arena == AUTO and (domain.dimensions != 2 or domain.arena is not None):
        return fields
    _check_dimensions(domain)
    nodes = [fields[axis].to_numpy() for axis in domain.axes]
    rim = _common_side(domain) if sides_given else None
    notes = list(fields.attrs.get("notes", ()))
    if arena == AUTO:
        times = np.unique(np.linspace(0, fields.sizes["time"] - 1, _FRAMES_OF_FIELDS).astype(int))
        sample = fields[list(field_ranks(fields))].isel(time=times).compute()
        arrays = [each.transpose("time", ..., "x", "y").to_numpy() for each in sample.values()]
        known = np.any([np.isfinite(a).reshape(-1, *a.shape[-2:]).any(axis=0) for a in arrays], 0)
        outline = find_masked_arena(known, nodes, domain)
        if outline is None:
            return fields
        if rim is None:
            walled = fields_meet_a_wall(arrays, nodes, replace(domain, arena=outline))
            rim = Side(WALL if walled else OPEN)
        notes.append(
            f"The fields have values only in {outline}, which is their arena. Its edge is taken "
            f"as {rim}. {_SET_IT}"
        )
    else:
        outline = given_arena(arena, domain, nodes, box_given=True)
    domain = _with_centred_nodes(domain.with_arena(outline, rim), nodes)
    inside = domain.inside(nodes)
    if not inside.any():
        raise InputError(
            f"The arena, {outline}, holds none of the grid's {inside.size:,} nodes, which span "
            f"{_edges(domain)}. Give it in the lengths that --scale produces."
        )
    confined = fields.assign_attrs(domain.to_attrs(), notes=notes)
    where = xr.DataArray(inside, dims=domain.axes)
    for name, variable in fields.data_vars.items():
        if set(domain.axes) <= set(variable.dims):
            confined[name] = variable.where(where).assign_attrs(variable.attrs)
    return confined


def _with_centred_nodes(domain: Domain, nodes: list[np.ndarray]) -> Domain:
    """A box that bounds nothing may as well make the nodes the centres of the solvers' cells."""
    bounds = list(domain.bounds)
    for axis, own in enumerate(nodes[:2]):
        half = float(np.diff(own).mean()) / 2
        even = np.allclose(np.diff(own), 2 * half, rtol=1e-5, atol=0)
        if even and not (domain.reaches(axis, 0) or domain.reaches(axis, 1)):
            bounds[axis] = (float(own[0]) - half, float(own[-1]) + half)
    centred = replace(domain, bounds=tuple(bounds))
    # A box that shrinks must not come to cut the arena.
    same = all(centred.reaches(a, end) == domain.reaches(a, end) for a in (0, 1) for end in (0, 1))
    return centred if same else domain


def _check_dimensions(domain: Domain) -> None:
    if domain.dimensions < 2:
        raise InputError("An arena needs two dimensions, but the data have one. Leave --arena out.")


def _common_side(domain: Domain) -> Side | None:
    """A condition that was given once, for every side, holds on the outline too."""
    first, *others = domain.sides[:4]
    return first if not first.is_periodic and all(side == first for side in others) else None


def given_arena(
    arena: ArenaLike, domain: Domain, nodes: list[np.ndarray] | None, box_given: bool
) -> Arena:
    if isinstance(arena, Arena):
        return arena
    name = os.fspath(arena)
    if name.lower().lstrip().startswith(("disc:", "polygon (", "polygon(", "multipolygon")):
        return parse_arena(name)
    if not files.is_file(name):
        raise InputError(
            "--arena takes auto, box, disc:X,Y,R, or a file with a WKT polygon or a mask image, "
            f"but there is no file {name!r}."
        )
    if not is_image(name):
        return read_wkt(files.read_bytes(name), name)
    mask = read_mask(files.read_bytes(name), name)
    size = f"{name} has {mask.shape[0]} × {mask.shape[1]} pixels"
    if nodes is not None and mask.shape != tuple(map(len, nodes[:2])):
        raise InputError(
            f"{size}, but the grid has {len(nodes[0])} × {len(nodes[1])} nodes along x and y. "
            "Draw the mask with one pixel for each node. hydrodask look SOURCE shows the grid."
        )
    if nodes is None:
        if not box_given:
            raise InputError(f"{size}, and covers a box that is not known. Give it with --box.")
        pixels = np.array(domain.lengths[:2]) / mask.shape
        if np.ptp(pixels) > max(_SAME_PROPORTIONS, 1 / min(mask.shape)) * pixels.max():
            raise InputError(
                f"{size}, but the box, which it must cover, is {_edges(domain)}. Draw the mask on "
                "a whole frame, or set --box. hydrodask look SOURCE shows the box."
            )
        nodes = [domain.bounds[i][0] + (np.arange(mask.shape[i]) + 0.5) * pixels[i] for i in (0, 1)]
    return arena_of_mask(mask, nodes, domain.bounds)


def _sample_positions(store: ParticleStore) -> list[np.ndarray]:
    count = int(np.clip(_POSITIONS / max(store.count.mean(), 1), *_FRAMES))
    indices = np.unique(np.linspace(0, len(store.time) - 1, count).astype(int))
    groups = [each for each in np.array_split(indices, _FRAMES[0]) if len(each)]
    stride = max(int(store.count[indices].sum() // _POSITIONS), 1)
    sampled = map_tasks("sample positions", _positions, groups, store, stride)
    return [points for group in sampled for points in group]


def _positions(indices: np.ndarray, store: ParticleStore, stride: int) -> list[np.ndarray]:
    batches = (store.read(index, index + 1, ["x", "y"]).columns for index in indices.tolist())
    return [np.column_stack([each["x"][::stride], each["y"][::stride]]) for each in batches]


def _check_overlap(domain: Domain) -> None:
    if not domain.inner_volume > 0:
        raise InputError(
            f"The arena, {domain.arena}, lies outside the box, {_edges(domain)}. Give it in the "
            "lengths that --scale produces."
        )


def _check_inside(frames: list[np.ndarray], domain: Domain, notes: list[str]) -> None:
    assert domain.arena is not None
    points = np.concatenate(frames)
    points = points[np.isfinite(points).all(axis=1)][:: max(len(points) // 50_000, 1)]
    corner, lengths = np.array(domain.bounds[:2])[:, 0], np.array(domain.lengths[:2])
    points = np.where(domain.periodic[:2], corner + (points - corner) % lengths, points)
    # The arena by itself, whose outline along the sides of the box counts too.
    outside = parse_arena(domain.arena.text).distance(*points.T) < -_SLACK * lengths.min()
    if not outside.any():
        return
    x, y = points[outside][0]
    text = (
        f"{outside.sum():,} of {len(points):,} sampled positions lie outside the arena, "
        f"{domain.arena}; one is at ({x:.6g}, {y:.6g})."
    )
    if domain.rim.is_wall and outside.mean() > _MOST_OUTSIDE:
        raise InputError(
            f"{text} Give the outline in the lengths that --scale produces, with y pointing up. "
            "If it is no wall but a part to study, add --boundary open. With that flag, "
            "hydrodask look SOURCE --arena ... --out look.png draws it on the particles."
        )
    notes.append(text)


def _edges(domain: Domain) -> str:
    return " × ".join(f"[{lower:.6g}, {upper:.6g}]" for lower, upper in domain.bounds)
