"""What analytic coarse-graining predicts for generated particles (Supekar et al., appendix)."""

import math
from typing import Any

import numpy as np
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.model.model import Model


def linear_coefficients(particles: xr.Dataset) -> dict[str, dict[str, float]]:
    """The linear terms of the equations for ρ and p, by field and term.

    They follow from averages over the particles' own speeds v and rotation rates Ω:

        ∂t ρ = -<v> ∇·p
        ∂t p = -(d - 1) D_r p + (<vΩ>/<v>) p⊥ - (<v²>/<v>) (∇ρ + ∇·Q) / d

    Reversals and growth add their rates. The law is exact for identical particles that do not
    interact. Terms that vanish are left out.
    """
    settings, moments = _origin(particles)
    dimensions = particles.attrs["dimensions"]
    growth = settings.get("growth", 0.0)
    damping = (dimensions - 1) * settings["rotational_diffusion"] + 2 * settings.get("reversal", 0)
    pressure = -moments["speed_squared"] / moments["speed"] / dimensions
    equations = {
        "rho": {"rho": growth, "div(p)": -moments["speed"]},
        "p": {
            "p": growth - damping,
            "perp(p)": moments["speed_rotation"] / moments["speed"],
            "grad(rho)": pressure,
            "div(Q)": pressure if dimensions > 1 else 0.0,
        },
    }
    return {field: _present(terms) for field, terms in equations.items()}


def mean_field_model(particles: xr.Dataset) -> Model:
    """Closed equations for ρ and p of aligning particles in the plane, from ∂t Q = 0.

    The speed and rotation rate are the effective ones of `linear_coefficients`.
    """
    settings, moments = _origin(particles)
    others = any(settings.get(name) for name in ("nematic", "reversal", "growth"))
    if particles.attrs["dimensions"] != 2 or others:
        raise InputError(
            "The closed equation holds for polar particles in the plane that neither reverse nor "
            "divide. For these particles, use linear_coefficients."
        )
    polarisation = closure_coefficients(
        speed=moments["speed_squared"] / moments["speed"],
        rotation=moments["speed_rotation"] / moments["speed"],
        diffusion=settings["rotational_diffusion"],
        alignment=float(np.ravel(settings["alignment"])[0]),
    )
    bounds = particles.attrs["box"]
    density = settings["particles"] / math.prod(upper - lower for lower, upper in bounds)
    return Model(
        {"rho": {"div(p)": -moments["speed"]}, "p": polarisation},
        fields={"rho": 0, "p": 1},
        dimensions=2,
        info={
            "label": "Analytic mean field",
            "box": bounds,
            "boundary": particles.attrs["boundary"],
            "means": {"rho": density},
        },
    )


def closure_coefficients(
    *, speed: float, rotation: float, diffusion: float, alignment: float
) -> dict[str, float]:
    """The terms of ∂t p for identical particles, once Q is slaved to p."""
    if rotation == 0 and diffusion == 0:
        raise InputError(
            "Without rotation or rotational diffusion Q does not follow p, so no closed equation "
            "exists. Generate the particles with one of the two."
        )
    g = math.pi * alignment
    response = 1 / (8 * rotation**2 + 32 * diffusion**2)
    even, odd = response * diffusion, response * rotation
    return _present(
        {
            "p": -diffusion,
            "rho*p": g / 2,
            "perp(p)": rotation,
            "dot(p,p)*p": -4 * g**2 * even,
            "dot(p,p)*perp(p)": -2 * g**2 * odd,
            "grad(rho)": -speed / 2,
            "advect(p,p)": -6 * g * speed * even,
            "advect(p,perp(p))": -3 * g * speed * odd,
            "advect(perp(p),p)": -5 * g * speed * odd,
            "lap(p)": 2 * speed**2 * even,
            "lap(perp(p))": speed**2 * odd,
            "grad(dot(p,p))": 5 * g * speed * even,
            "div(p)*p": -10 * g * speed * even,
        }
    )


def _present(terms: dict[str, float]) -> dict[str, float]:
    return {term: value for term, value in terms.items() if value}


def _origin(particles: xr.Dataset) -> tuple[dict[str, Any], dict[str, float]]:
    provenance = particles.attrs.get("provenance", {})
    if "moments" not in provenance or particles.attrs.get("species"):
        raise InputError(
            "Analytic coefficients need the parameters of one species of particles. Pass what "
            "agents.chiral or agents.active returns, or its store opened with hydrodask.read."
        )
    if provenance["moments"]["speed"] == 0:
        raise InputError("These particles do not move. Generate them with a speed above 0.")
    return provenance["generator"], provenance["moments"]
