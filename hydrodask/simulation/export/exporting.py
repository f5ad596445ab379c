"""From a model and the settings of a run to a script in a file."""

from pathlib import PurePath

from hydrodask.domain import BoundaryLike, BoxLike
from hydrodask.errors import InputError
from hydrodask.model.law import Law
from hydrodask.model.model import Model
from hydrodask.simulation.export import for_dedalus, for_py_pde
from hydrodask.simulation.export.script import Script
from hydrodask.simulation.planning import GridLike, Plan
from hydrodask.simulation.simulating import load_model
from hydrodask.storage import files

_WRITERS = {"dedalus": for_dedalus.write, "py-pde": for_py_pde.write}
# A script of one of these names would import itself.
_IMPORTED = ("dedalus", "pde", "numpy", "scipy", "pathlib")


def export(
    model: Model | files.PathLike,
    to: str,
    out: files.PathLike,
    *,
    duration: float | None = None,
    interval: float | None = None,
    grid: GridLike | None = None,
    box: BoxLike | None = None,
    boundary: BoundaryLike | None = None,
) -> list[str]:
    """Write a script for "dedalus" or "py-pde" that runs a model without hydrodask.

    The other arguments are those of `simulate`. Returns what the script leaves out or adds.
    """
    if to not in _WRITERS:
        raise InputError(f"There is no target {to!r}. Choose {' or '.join(_WRITERS)}.")
    name = PurePath(str(out))
    if name.suffix != ".py" or name.stem in _IMPORTED:
        raise InputError(
            f"The script's name must end in .py and not be that of a library it uses, but it is "
            f"{name.name!r}. Try --out run_model.py."
        )
    model = model if isinstance(model, Model) else load_model(model)
    plan, law = Plan(model, None, []), Law.of(model, model.diffusivity)
    domain = plan.domain(box, boundary)
    notes = list(plan.notes)
    shape, times = plan.shape(domain, grid), plan.times(domain, duration, interval)
    notes += plan.warnings
    if law.noise:
        notes.append(f"The noise of {', '.join(model.noise)} is left out: this is the drift alone.")
    if model.supplied:
        notes.append(f"With no equation, {', '.join(model.supplied)} keeps its first values.")
    script = Script(model, law, domain, shape, float(times[-1]), float(times[1]), notes)
    text = _WRITERS[to](script)
    if files.read_if_present(out) not in (None, text.encode()):
        raise InputError(
            f"{out} exists and differs from this script, so it may hold your edits. Delete it, or "
            "give another --out."
        )
    files.write_text(out, text)
    return script.notes
