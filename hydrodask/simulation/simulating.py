"""Simulate a model into a field store."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

import xarray as xr

from hydrodask.arguments import check_positive, whole_number
from hydrodask.domain import BoundaryLike, BoxLike, Domain
from hydrodask.errors import InputError
from hydrodask.model.derived import Signal
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.model.reduction import stored_name
from hydrodask.parallel import active_client, map_tasks
from hydrodask.simulation import starts
from hydrodask.simulation.choice import DEDALUS, VOLUMES, check_solver
from hydrodask.simulation.initial import NOISE, MovedFrames, tiled
from hydrodask.simulation.job import STAGE, SimulationJob, write
from hydrodask.simulation.opening import open_initial
from hydrodask.simulation.planning import GridLike, Plan
from hydrodask.simulation.spectral.basis import ModeBasis
from hydrodask.simulation.spectral.setup import check_size
from hydrodask.simulation.spectral.system import build_system
from hydrodask.simulation.trajectory import MAX_STEPS, Grid
from hydrodask.storage import files
from hydrodask.storage.capacity import Need, require_room
from hydrodask.storage.fields import as_field_store
from hydrodask.storage.fingerprint import fingerprint
from hydrodask.storage.layout import field_ranks
from hydrodask.storage.scratch import scratch_path
from hydrodask.storage.stores import check_output, open_store
from hydrodask.terms.errors import choices
from hydrodask.terms.space import FieldSpec, Space, is_density, rate_name

# Arrays of the grid's size that finite volumes hold for each component, and for the mesh.
_ARRAYS_PER_ROW, _ARRAYS_OF_A_MESH = 24, 16


class SimulationWarning(RuntimeWarning):
    """A run blew up or stalled, or its frames may mislead."""


def simulate(
    model: Model | files.PathLike,
    initial: xr.Dataset | files.PathLike | Mapping[str, Any] | None = None,
    *,
    duration: float | None = None,
    out: files.PathLike | None = None,
    solver: str = "builtin",
    ranks: int = 1,
    interval: float | None = None,
    grid: GridLike | None = None,
    box: BoxLike | None = None,
    boundary: BoundaryLike | None = None,
    tile: GridLike | None = None,
    signals: Mapping[str, Signal | files.PathLike] | None = None,
    diffusivity: float | None = None,
    seed: int = 0,
    noise: float = NOISE,
    drift_only: bool = False,
    tolerance: float | None = None,
    step: float | None = None,
    max_steps: int = MAX_STEPS,
    launcher: str | Sequence[str] | None = None,
    timeout: float | None = None,
) -> xr.Dataset:
    """Run a model, and return its fields, lazily from the store `out` or from a temporary one.

    What is left out comes from `initial`, then from the model. A run that blows up warns, and keeps
    the frames it reached: see the attributes `outcome`, `reason` and `warnings`.

    Args:
        model: A `Model`, a model file, or the name of an example.
        initial: Fields or a recording, whose first frame is the start and whose later frames drive
            open sides and inputs. Or a dict that gives each field as a mean, an array shaped
            (*components, x, y, z), a function of x, y, z, or a formula. A field that is given by
            its mean, or not at all, starts with noise on it.
        duration, interval: The time to simulate, and that between stored frames.
        solver: builtin chooses between spectral and volumes. Or else dedalus, on MPI `ranks` that
            `launcher` starts and that may be silent for `timeout` seconds.
        grid, box, boundary: The nodes on each axis, the edges, and the sides' conditions.
        tile: Copies of the first frame along each axis. Noise is added, so that they can part.
        signals: For inputs that are the same everywhere, a `Signal` or a table of times and values.
        diffusivity: D in a term D Δ that is added to every equation.
        seed: Of the starting noise, and of the model's own noise.
        noise: The rms of the starting noise, relative to each field's scale.
        drift_only: Leave out the model's own noise.
        tolerance, step, max_steps: The relative error of a step, a step in place of that control,
            and the steps after which to give up.

    Example:
        >>> simulate(Model({"u": "lap(u) + u - u^3"}), {"u": "sin(2*pi*x/100)"}, duration=5)
    """
    model = _with_signals(model if isinstance(model, Model) else load_model(model), signals or {})
    check_solver(solver)
    options: dict[str, Any] = {"tolerance": tolerance, "step": step, "max_steps": max_steps}
    if solver == DEDALUS:
        options |= {"ranks": ranks, "launcher": launcher, "timeout": timeout}
    elif ranks != 1 or launcher:
        raise InputError("Ranks and a launcher are for Dedalus. Add --solver dedalus.")
    whole_number("the seed", seed, least=0)
    check_positive("The noise", noise or None)
    if out is not None:
        check_output(out, "fields")
    notes: list[str] = []
    described: Mapping[str, Any] = {}
    data = None
    if isinstance(initial, Mapping) and not isinstance(initial, xr.Dataset):
        starts.check_names(model, described := initial)
        grid = starts.shape_of(model, described) if grid is None else grid
    elif initial is not None:
        data = open_initial(model, initial, out, box, boundary, duration, notes)
        data = data if tile is None else tiled(data, tile)
        model = model.in_space(_space_of(data, model))
    if data is None and tile is not None:
        raise InputError("There are no data to tile. Give them as --initial, or a larger --box.")
    if data is None and (missing := [name for name in model.supplied if name not in described]):
        raise InputError(
            f"The model has no equation for {', '.join(missing)}. Supply it with --initial, "
            "--start or --signal."
        )
    if diffusivity is None and (diffusivity := model.diffusivity):
        notes.append(
            f"A diffusivity of {diffusivity:g} was added to every equation, as the model asks."
        )
    law, plan = Law.of(model, diffusivity or 0.0), Plan(model, data, notes)
    domain = plan.domain(box, boundary)
    shape, times = plan.shape(domain, grid), plan.times(domain, duration, interval)
    path = files.locate(scratch_path("simulation.zarr") if out is None else out)
    _check_room(model, domain, shape, len(times), solver, ranks, path)

    marks = {} if data is None else {str(name): each.attrs for name, each in data.items()}
    densities = (n for n in model.space.ranks if is_density(n) or marks.get(n, {}).get("density"))
    place = Grid(domain, plan.nodes(domain, shape), tuple(densities))
    means, whole = starts.described(model, described, place)
    frames = None if data is None else _frames(model, data, place, notes)
    stochastic = bool(law.noise) and not drift_only
    settings = {"solver": solver, **options, "diffusivity": law.diffusivity, "grid": shape}
    if frames or described:
        settings["initial"] = frames.store.state() if frames else _digest(means | whole)
    if stochastic or tile is not None or not frames:
        settings |= {"seed": seed, "noise": noise, "drift_only": drift_only}
    attrs = plan.units() | {"notes": notes, "warnings": plan.warnings, "solver": solver}
    attrs["provenance"] = files.plain({"model": model.to_json(), **settings})
    units = (model.info.get("field_units") or {}) | {n: a.get("units") for n, a in marks.items()}
    perturbed = frames is None or tile is not None
    job = SimulationJob(
        model, law.diffusivity, place, times, frames, means, whole, noise * perturbed, int(seed),
        stochastic, solver, options, attrs, units,
    )  # fmt: skip
    if active_client():
        map_tasks(STAGE, write, [job], path)
    else:
        write(job, path)
    fields = open_store(path)
    for warning in fields.attrs["warnings"]:
        warnings.warn(warning, SimulationWarning, stacklevel=2)
    return fields


def load_model(source: files.PathLike) -> Model:
    """A model file, or else the example of that name."""
    if source is None:
        raise InputError(
            "The model is None, as `best` is when no model passes validation: its verdict says "
            "why. To run one anyway, pass its `closest`, or `candidates.model()`."
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a Model, a model file or an example's name, not {type(source).__name__}. "
            "A validation has one as `best`, and candidates make one with `model()`."
        )
    text = os.fspath(source)
    # A folder is no model file, and must not hide the example of its name.
    unknown_name = text.replace("-", "_").isidentifier() and not Path(text).exists()
    if unknown_name or (text in Model.example_names() and not Path(text).is_file()):
        return Model.example(text)
    if not files.is_remote(text) and Path(text).is_dir():
        saved = [
            name for name in ("model.json", "approximate.json") if (Path(text) / name).exists()
        ]
        example = f", such as {Path(text) / saved[0]}" if saved else ""
        raise InputError(f"{text} is a folder. Name a model file{example}.")
    return Model.load(source)


def _with_signals(model: Model, signals: Mapping[str, Signal | files.PathLike]) -> Model:
    known = [*model.supplied, *(n for n, each in model.derived.items() if isinstance(each, Signal))]
    for name in signals:
        if name not in known:
            advice = choices(name, known) if known else "It needs no signal."
            raise InputError(f"The model has no input {name!r}. {advice}")
    given = {
        n: each if isinstance(each, Signal) else Signal.load(each) for n, each in signals.items()
    }
    return model.replace(derived=model.derived | given) if given else model


def _space_of(data: xr.Dataset, model: Model) -> Space:
    pseudo = {spec.name for spec in model.space.fields if spec.pseudo}
    specs = (FieldSpec(name, rank, name in pseudo) for name, rank in field_ranks(data).items())
    return Space(Domain.from_attrs(data.attrs).dimensions, tuple(specs))


def _frames(model: Model, data: xr.Dataset, grid: Grid, notes: list[str]) -> MovedFrames:
    """All of the data if a later frame matters, and otherwise the first."""
    rates = {name: stored_name(rate_name(name)) for name in model.orders}
    missing = [name for name, stored in rates.items() if stored not in data]
    for name in missing:
        source = "was taken from the first frames" if data.sizes["time"] > 1 else "starts at zero"
        notes.append(f"The data hold no {rates[name]}, so the rate of {name} {source}.")
    if not (missing or model.supplied or grid.domain.has_open_side):
        data = data[[*model.equations, *rates.values()]].isel(time=slice(0, 1))
    return MovedFrames(as_field_store(data), grid)


def _digest(arrays: Mapping[str, Any]) -> str:
    return fingerprint({name: sha256(each.tobytes()).hexdigest() for name, each in arrays.items()})


def _check_room(
    model: Model, domain: Domain, shape: tuple[int, ...], frames: int, solver: str, ranks: int,
    path: str,
) -> None:  # fmt: skip
    law = Law.of(model)
    rows = sum(len(shape) ** model.space[name].rank for name in law.state_fields)
    array = 8.0 * math.prod(shape)
    memory = array * (_ARRAYS_PER_ROW * rows + _ARRAYS_OF_A_MESH)
    if solver != VOLUMES and domain.is_plain and domain.is_closed:
        basis, memory = ModeBasis(domain, shape), 0
        system = build_system(model, basis.walls, dict.fromkeys(model.space.ranks, 1.0))
        check_size(system, basis, ranks=max(ranks, 1) if solver == DEDALUS else None)
    needs = [
        Need("simulate", "Use a coarser --grid.", memory, on_workers=bool(active_client())),
        Need("store the frames", "Use a longer --interval.", disk=array * rows * frames),
    ]
    require_room(needs, path)
