"""`look`: a picture of what was read, its scales, and what to expect of such data."""

import io
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.estimates.split import SHORTEST_STRETCH
from hydrodask.fields.confinement import AUTO, BOX, confine, given_arena
from hydrodask.fields.kernel_width import FEWEST_PER_KERNEL, choose_width, scan_widths
from hydrodask.geometry.finding import find_arena
from hydrodask.particles.extent import without_strays
from hydrodask.pipeline.excerpt import read_excerpt
from hydrodask.pipeline.settings import DOMAIN, Reading, part
from hydrodask.report import glance
from hydrodask.report.glance import FieldGlance, Glance, Motion
from hydrodask.report.notation import span, units_of
from hydrodask.storage import files
from hydrodask.storage.fields import as_field_store
from hydrodask.storage.particles import ParticleStore, as_particle_store
from hydrodask.storage.stores import store_kind

# These only choose words. No verdict rests on them.
_UNRELATED, _FOLLOWED = 0.3, 0.8
_NOISY = 0.05
_NEGLIGIBLE = 0.02
_RELAXES = 1.5
_BALLISTIC, _JITTERY = 0.5, -0.15
_FREE_OF_DIVERGENCE = 0.1
_SCANNED_PARTICLES = 1_000_000
# By this, a later look knows that it may replace the picture.
_MARK = "hydrodask look"
_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")


@dataclass(frozen=True)
class Look:
    """`facts` are the record and its scales. `expect` says what `learn` can make of them."""

    facts: dict[str, str]
    expect: list[str]
    notes: list[str]
    warnings: list[str]


def look(source: Any, out: files.PathLike, settings: Mapping[str, Any]) -> Look:
    """Only the start of a large file is read, and only a few frames of a store."""
    kind = _picture_kind(out)
    options = part(settings, Reading)
    if isinstance(source, str | os.PathLike) and store_kind(source) == "particles":
        # These two are no reason to copy a store.
        options = {name: value for name, value in options.items() if name not in DOMAIN}
    data, cut = read_excerpt(source, options)
    length, duration = (f" {unit}" if unit else "" for unit in units_of(data.attrs))
    time = data["time"].to_numpy()
    facts = {"frames": f"{len(time):,}, from t = {span(time[0], time[-1])}{duration}"}
    if len(time) > 1:
        steps = np.diff(time)
        uneven = ", unevenly" if np.ptp(steps) > np.median(steps) / 2 else ""
        facts["frames"] += f", every {_rough(np.median(steps))}{uneven}"
    if "observation" in data.dims:
        store = as_particle_store(data)
        domain = _particle_domain(store, settings)
        sigma, per_kernel = _kernel(store, domain, settings.get("sigma"))
        seen = glance.of_particles(store, domain, sigma)
        facts |= _box_facts(domain, length) | _particle_facts(store, seen, length)
        facts["kernel"] = f"σ = {_rough(sigma)}{length}, holding about {per_kernel:.0f} particles"
        expect = list(_of_particles(store, seen, per_kernel, cut))
    else:
        confined = confine(data, settings.get("arena", AUTO), sides_given="boundary" in settings)
        seen = glance.of_fields(grid := as_field_store(data), Domain.from_attrs(confined.attrs))
        facts |= _box_facts(seen.domain, length)
        facts["grid"] = " × ".join(str(len(each)) for each in grid.nodes)
        facts |= {name: _field_facts(each, length) for name, each in seen.fields.items()}
        expect = list(_of_fields(seen, len(time)))
    if cut:
        facts["frames"] += "; only the start of the source was read"
    else:
        expect = [*_of_record(seen, len(time)), *expect]
    found = Look(
        facts, expect, list(data.attrs.get("notes", ())), list(data.attrs.get("warnings", ()))
    )
    _save(out, kind, seen, found, data.attrs)
    return found


def _picture_kind(out: files.PathLike) -> str:
    kind = str(out).rpartition(".")[2].lower()
    if kind not in _PICTURES or files.entries(out):
        raise InputError(f"{out} is no name for a picture. Give --out a file such as look.png.")
    start = files.read_if_present(out)
    if start is not None and _MARK.encode() not in start:
        raise InputError(f"{out} is there already, and is left as it is. Choose another --out.")
    return kind


def _save(out: files.PathLike, kind: str, seen: Glance, found: Look, attrs: Mapping) -> None:
    import matplotlib.style

    from hydrodask.report.figures.overview import overview

    lines = [f"{name}: {text}" for name, text in found.facts.items()]
    buffer = io.BytesIO()
    with matplotlib.style.context("default"):
        figure = overview(seen, *units_of(attrs), lines, [*found.expect, *found.warnings])
        jpeg = kind.startswith("j")
        mark: Any = {"pil_kwargs": {"comment": _MARK}} if jpeg else {"metadata": {"Creator": _MARK}}
        figure.savefig(buffer, format=kind, **mark)
    files.write_bytes(out, buffer.getvalue())


def _particle_domain(store: ParticleStore, settings: Mapping[str, Any]) -> Domain:
    """With the arena as it was given, even one that leaves particles out: that is to be seen."""
    attrs = store.attrs | part(settings, also=("box", "boundary"))
    domain, arena = Domain.from_attrs(attrs), settings.get("arena", AUTO)
    if attrs.get("box_source") == "extent" and "box" not in settings:
        domain = replace(domain, bounds=without_strays(store, domain.bounds))
    if arena == BOX or (arena == AUTO and domain.dimensions != 2):
        return domain
    if arena != AUTO:
        return replace(domain, arena=given_arena(arena, domain, None, "box" in settings))
    wanted = int(np.clip(2e5 / max(store.count.mean(), 1), 6, 200))
    indices = np.unique(np.linspace(0, len(store.time) - 1, wanted).astype(int)).tolist()
    frames = [glance.positions(store, index, ("x", "y")) for index in indices]
    stride = math.ceil(sum(map(len, frames)) / 2e5) or 1
    return replace(domain, arena=find_arena([each[::stride] for each in frames], domain))


def _kernel(store: ParticleStore, domain: Domain, sigma: float | None) -> tuple[float, float]:
    """The width that `learn` would take, and the particles under it."""
    if store.count.max() <= _SCANNED_PARTICLES:
        scan = scan_widths(store, domain)
        sigma = sigma or choose_width(scan, domain)[0]
        return sigma, scan.particles_per_kernel(sigma)
    density, dimensions = store.count.mean() / domain.inner_volume, domain.dimensions
    sigma = sigma or (10 * FEWEST_PER_KERNEL / density) ** (1 / dimensions) / math.sqrt(2 * math.pi)
    return sigma, density * (2 * math.pi * sigma**2) ** (dimensions / 2)


def _box_facts(domain: Domain, length: str) -> dict[str, str]:
    sides = zip(domain.axes, domain.bounds, domain.boundaries, strict=True)
    box = "; ".join(f"{axis} from {span(*pair)}{length}, {kind}" for axis, pair, kind in sides)
    return {"box": box} | ({"arena": str(domain.arena)} if domain.arena else {})


def _particle_facts(store: ParticleStore, seen: Glance, length: str) -> dict[str, str]:
    count, domain = store.count, seen.domain
    spacing = (domain.inner_volume / max(count.mean(), 1)) ** (1 / domain.dimensions)
    counted = " to ".join(f"{n:,}" for n in sorted({count.min(), count.max()}))
    facts = {"particles": f"{counted} a frame, about {_rough(spacing)}{length} apart"}
    facts["columns"] = ", ".join(store.variables)
    if species := store.attrs.get("species"):
        facts["species"] = ", ".join(species)
    if motion := seen.motion:
        facts["step"] = (
            f"{_rough(motion.step)}{length} a frame; {motion.lost:.1%} of the tracks end in each"
        )
    if math.isfinite(wavelength := seen.fields["rho"].wavelength):
        facts["density"] = f"varies over about {_rough(wavelength)}{length}"
    return facts


def _field_facts(field: FieldGlance, length: str) -> str:
    if not math.isfinite(field.wavelength):
        return "uniform, or without values"
    spread, wavelength = _rough(np.nanmean(field.spread)), _rough(field.wavelength)
    words = f"varies by {spread} over about {wavelength}{length}"
    return words + (f"; {field.noise:.0%} of that is noise" if field.noise > _NOISY else "")


def _of_record(seen: Glance, frames: int) -> Iterator[str]:
    if frames < 2:
        yield "One frame shows no change, so no law can come from it. Check the time column."
        return
    if frames < 3 * SHORTEST_STRETCH:
        yield (
            f"With {frames} frames, expect a law of few terms, fitted by simulation. Replicates "
            "make its verdict much firmer: name them all to learn."
        )
    spreads = [each.spread[each.spread > 0] for each in seen.fields.values()]
    if any(len(each) and each.max() > _RELAXES * each.min() for each in spreads):
        yield "The pattern grows or decays during the record, which shows damping and saturation."
    elif any(map(len, spreads)) and frames >= 3 * SHORTEST_STRETCH:
        yield (
            "The state is steady. Its fluctuations reveal linear terms, but nonlinear ones only "
            "as far as the fields vary."
        )


def _of_particles(
    store: ParticleStore, seen: Glance, per_kernel: float, cut: bool
) -> Iterator[str]:
    yield from _of_memory(seen)
    if per_kernel < FEWEST_PER_KERNEL:
        yield "There are few particles for a field. Laws of single tracks may still be found."
    if np.ptp(store.count) == 0:
        yield "The number of particles is constant, so expect a conservation law for the density."
    elif not cut:
        yield "Particles come and go: through the sides, by birth and death, or by being lost."
    if {"theta", "nx"} & set(store.variables):
        yield "They have orientations, so expect equations for the density and the polarisation."
    yield _of_motion(seen.motion, "id" in store.variables)


def _of_motion(motion: Motion | None, tracked: bool) -> str:
    if motion is None or math.isnan(motion.persistence):
        if tracked:
            return "No steps of single particles could be followed in this sample."
        return "There are no tracks, so only the density can be learned: --fields rho."
    if motion.persistence > _BALLISTIC:
        return "Particles keep their direction from frame to frame, so velocities are meaningful."
    if motion.persistence < _JITTERY:
        return (
            "Successive steps tend to undo each other, through errors of position or a cage. "
            "The increments form allows for such errors."
        )
    return (
        "The tracks are close to random walks at this frame rate, so expect diffusion with noise."
    )


def _of_memory(seen: Glance) -> Iterator[str]:
    memories = [each.memory for each in seen.fields.values() if math.isfinite(each.memory)]
    if memories and max(memories) < _UNRELATED:
        yield (
            f"Successive frames are nearly unrelated (correlation {max(memories):.2f}). Expect no "
            "law: check their order, or record faster."
        )
    elif memories and max(memories) < _FOLLOWED:
        yield (
            f"Much changes from frame to frame (correlation {max(memories):.2f}), so only the "
            "longest waves can be followed. A faster frame rate would help."
        )


def _of_fields(seen: Glance, frames: int) -> Iterator[str]:
    yield from _of_memory(seen)
    for name, field in seen.fields.items():
        if math.isnan(field.leak) and frames > 1:
            yield f"{name} does not change, so it can only be an input to other equations."
        elif field.leak < _NEGLIGIBLE and field.picture.ndim == seen.domain.dimensions:
            yield f"The total of {name} hardly changes, so expect a conservation law."
        if field.divergence < _FREE_OF_DIVERGENCE:
            yield f"{name} has almost no divergence, so expect an incompressible flow."
    if noisy := [name for name, field in seen.fields.items() if field.noise > _NOISY]:
        yield (
            f"There is noise from node to node in {', '.join(noisy)}. The weak and increments "
            "forms allow for it."
        )
    if seen.domain.has_open_side:
        yield "Open sides follow the recording. Name periodic ones or walls with --boundary."


def _rough(value: Any) -> str:
    """Three digits, with no power of ten below a million."""
    return f"{float(f'{value:.3g}'):g}"
