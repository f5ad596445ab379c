"""Particle models that make synthetic data, and what theory predicts for them."""

from hydrodask.agents.active_particles import active
from hydrodask.agents.analytic import linear_coefficients, mean_field_model
from hydrodask.agents.chiral_particles import chiral
from hydrodask.agents.ensembles import ensemble
from hydrodask.agents.rendering import render
from hydrodask.agents.roller_particles import rollers

__all__ = [
    "active",
    "chiral",
    "ensemble",
    "linear_coefficients",
    "mean_field_model",
    "render",
    "rollers",
]
