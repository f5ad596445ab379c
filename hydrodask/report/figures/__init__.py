"""Figures. Each follows Matplotlib's settings, uses no pyplot state, and returns its figure.

Each draws into `ax=` (one axes, or one for each panel) or `fig=`, or else into a new figure of
`width=` inches.
"""

from hydrodask.report.figures.comparison import spectra
from hydrodask.report.figures.curves import curves
from hydrodask.report.figures.kymograph import kymographs
from hydrodask.report.figures.movies import animation
from hydrodask.report.figures.pictures import snapshots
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
