"""Field equations from the law of single particles. docs/noisy-tracks.md describes the method."""

from hydrodask.regression.forms.tracks.estimator import estimate, refit

__all__ = ["estimate", "refit"]
