"""The paper's chiral particles, from their simulation to a report."""

from collections.abc import Callable

from hydrodask import agents
from hydrodask.agents.chiral_particles import ROTATIONAL_DIFFUSION
from hydrodask.model.model import Model
from hydrodask.particles.orientation import rotational_diffusion
from hydrodask.pipeline.folder import claim
from hydrodask.pipeline.learning import run
from hydrodask.pipeline.result import Result
from hydrodask.pipeline.settings import Settings
from hydrodask.regression.candidates import Candidates
from hydrodask.report.tables import References
from hydrodask.storage import files

# The paper's choices, but for the window, which it runs on to t = 400. After 300 the vortices have
# outgrown cubic terms, and would pin those at values too weak for the late state. A smoothed
# derivative cannot see D_r in steady fluctuations, so it is given.
SETTINGS: Settings = {
    "form": "smooth",
    "sigma": 5.0,
    "window": (40.0, 300.0),
    "chiral": True,
    "fix": [f"p: p = {-ROTATIONAL_DIFFUSION}"],
}
_QUICK_PARTICLES = 4320
_QUICK_DURATION = 700
_QUICK_BUDGET = 18


def demonstrate(
    out: files.PathLike,
    *,
    seed: int = 0,
    quick: bool = False,
    show: Callable[[Candidates], None] | None = None,
) -> tuple[Result, References]:
    """The result, and the analytic, measured and published values to set beside it."""
    settings: Settings = {**SETTINGS, "seed": seed}
    with claim(out) as folder:
        store = folder.store("particles", 0)
        if quick:
            particles = agents.chiral(
                out=store, seed=seed, particles=_QUICK_PARTICLES, duration=_QUICK_DURATION
            )
            settings["budget"] = _QUICK_BUDGET
        else:
            particles = agents.chiral(out=store, seed=seed)
        references = {
            "analytic": _coefficients(agents.mean_field_model(particles)),
            "from tracks": {"p": {"p": -rotational_diffusion(particles).value}},
            "published, sparsest": _coefficients(Model.example("chiral-pde1")),
            "published, chosen": _coefficients(Model.example("chiral-pde8")),
        }
        return run([store], settings, folder, references=references, show=show), references


def _coefficients(model: Model) -> dict[str, dict[str, float]]:
    return {name: equation.coefficients for name, equation in model.equations.items()}
