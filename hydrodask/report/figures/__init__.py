"""The report's figures. Each function returns a matplotlib figure, and uses no pyplot state."""

from hydrodask.report.figures.comparison import spectra
from hydrodask.report.figures.curves import curves
from hydrodask.report.figures.kymograph import kymographs
from hydrodask.report.figures.pictures import animation, snapshots
from hydrodask.report.figures.selection import (
    sensitivity,
    spectral_entropy,
    stability_path,
    temporal_spectrum,
)
from hydrodask.report.figures.trends import trends
from hydrodask.report.figures.waves import dispersion

__all__ = [
    "animation",
    "curves",
    "dispersion",
    "kymographs",
    "sensitivity",
    "snapshots",
    "spectra",
    "spectral_entropy",
    "stability_path",
    "temporal_spectrum",
    "trends",
]
