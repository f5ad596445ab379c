"""Hydrodynamic equations of active matter, learned from particle tracks or video."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hydrodask import plotting

if TYPE_CHECKING:
    from hydrodask import agents
    from hydrodask.errors import InputError, RunError
    from hydrodask.fields.coarse_graining import coarse_grain
    from hydrodask.model.derived import Signal
    from hydrodask.model.model import Model
    from hydrodask.model.noise import Noise
    from hydrodask.particles.orientation import rotational_diffusion
    from hydrodask.particles.statistics import mean_squared_displacement, track_lengths
    from hydrodask.pipeline.comparing import compare
    from hydrodask.pipeline.drawing import movie, plot
    from hydrodask.pipeline.learning import learn
    from hydrodask.pipeline.loading import load
    from hydrodask.pipeline.own_model import fit
    from hydrodask.pipeline.studies.study import study
    from hydrodask.pipeline.validating import validate
    from hydrodask.readers.reading import read
    from hydrodask.readers.recording import Format
    from hydrodask.readers.video.tracking import track
    from hydrodask.regression.discovery import discover
    from hydrodask.regression.estimators import STLSQ, StabilitySelection
    from hydrodask.simulation.export.exporting import export
    from hydrodask.simulation.simulating import simulate
    from hydrodask.storage.table import to_pandas
    from hydrodask.terms.library import Library

__version__ = "0.1.0"
__all__ = [
    "STLSQ",
    "Format",
    "InputError",
    "Library",
    "Model",
    "Noise",
    "RunError",
    "Signal",
    "StabilitySelection",
    "agents",
    "coarse_grain",
    "compare",
    "discover",
    "export",
    "fit",
    "learn",
    "load",
    "mean_squared_displacement",
    "movie",
    "plot",
    "read",
    "rotational_diffusion",
    "simulate",
    "study",
    "to_pandas",
    "track",
    "track_lengths",
    "validate",
]

# Names load on first use, so that the command line answers before the numerical stack is imported.
_HOMES = {
    "InputError": "errors",
    "RunError": "errors",
    "Library": "terms.library",
    "Model": "model.model",
    "Noise": "model.noise",
    "Signal": "model.derived",
    "STLSQ": "regression.estimators",
    "StabilitySelection": "regression.estimators",
    "coarse_grain": "fields.coarse_graining",
    "discover": "regression.discovery",
    "compare": "pipeline.comparing",
    "fit": "pipeline.own_model",
    "learn": "pipeline.learning",
    "movie": "pipeline.drawing",
    "plot": "pipeline.drawing",
    "load": "pipeline.loading",
    "study": "pipeline.studies.study",
    "read": "readers.reading",
    "Format": "readers.recording",
    "mean_squared_displacement": "particles.statistics",
    "track_lengths": "particles.statistics",
    "rotational_diffusion": "particles.orientation",
    "export": "simulation.export.exporting",
    "simulate": "simulation.simulating",
    "to_pandas": "storage.table",
    "track": "readers.video.tracking",
    "validate": "pipeline.validating",
}

plotting.draw_with(lambda name: getattr(import_module("hydrodask.report.figures"), name))


def __getattr__(name: str) -> Any:
    if name == "agents":
        return import_module("hydrodask.agents")
    if name in _HOMES:
        return getattr(import_module(f"hydrodask.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'hydrodask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
