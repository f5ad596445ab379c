"""Gridded fields smoothed in space with a Gaussian kernel, lazily and frame by frame."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from hydrodask.domain import Domain
from hydrodask.errors import InputError
from hydrodask.geometry.parity import parities
from hydrodask.storage.layout import COMPONENT_DIMS, field_ranks

# Beyond this many σ the kernel is below 4e-6 of its peak.
_REACH = 5.0

# For each axis, the matrices that smooth an even (1) and an odd (-1) component.
Matrices = list[dict[int, sparse.csr_array]]


def blur(fields: xr.Dataset, sigma: float) -> xr.Dataset:
    """The kernel wraps round periodic sides, is mirrored at walls and renormalised elsewhere.

    Masked nodes stay masked and count for nothing. Beside a density `rho`, a velocity `v` is
    smoothed as the flux over the density, which keeps their continuity equation true.
    """
    domain = Domain.from_attrs(fields.attrs)
    if sigma > min(domain.lengths):
        raise InputError(
            f"σ must be no larger than the box, whose shortest side is {min(domain.lengths):.4g}, "
            f"but it is {sigma}. Give --sigma in the units that --scale produces, or leave it out."
        )
    nodes = [fields[axis].to_numpy() for axis in domain.axes]
    matrices = [_matrices(domain, axis, each, sigma) for axis, each in enumerate(nodes)]
    whole = fields.chunk(dict.fromkeys({*domain.axes, *COMPONENT_DIMS} & set(fields.dims), -1))

    def smoothed(field: xr.DataArray) -> xr.DataArray:
        field = field.transpose("time", *COMPONENT_DIMS, *domain.axes, missing_dims="ignore")
        return field.copy(data=field.data.map_blocks(_Smoother(matrices), dtype=float))

    result, ranks = whole.copy(), field_ranks(fields)
    for name, variable in whole.data_vars.items():
        if set(domain.axes) <= set(variable.dims):
            result[name] = smoothed(variable)
    if ranks.get("rho") == 0 and ranks.get("v") == 1:
        # Where nothing is, nothing flows, whatever the velocity is said to be.
        flux = (whole["v"] * whole["rho"]).where(whole["rho"] != 0, 0.0)
        velocity = smoothed(flux) / result["rho"].where(result["rho"] > 0)
        result["v"] = velocity.transpose(*result["v"].dims).assign_attrs(whole["v"].attrs)
    result.attrs = _attrs(fields.attrs, sigma)
    result.encoding = {}
    return result


def _attrs(attrs: Mapping[str, Any], sigma: float) -> dict[str, Any]:
    note = (
        f"Smoothed the fields with a Gaussian kernel of σ = {sigma:.3g}. That leaves linear terms "
        "as they are, and biases nonlinear ones where the fields vary within σ."
    )
    kept = {key: value for key, value in attrs.items() if key != "fingerprint"}
    return kept | {
        "sigma": math.hypot(sigma, attrs.get("sigma") or 0.0),
        "notes": [*attrs.get("notes", ()), note],
    }


def _matrices(
    domain: Domain, axis: int, nodes: np.ndarray, sigma: float
) -> dict[int, sparse.csr_array]:
    (lower, upper), reach = domain.bounds[axis], _REACH * sigma
    length, size = upper - lower, len(nodes)
    images, flipped, shifts = nodes, np.zeros(size, bool), np.array([0.0])
    if not domain.cut[axis]:
        if domain.mirrored[axis]:
            images = np.concatenate([nodes, 2 * upper - nodes])
            flipped, length = np.arange(2 * size) >= size, 2 * length
        copies = math.ceil(reach / length)
        shifts = length * np.arange(-copies, copies + 1)
    places = (shifts[:, None] + images).ravel()
    order = np.argsort(places)
    places, origin = places[order], order % len(images)
    first, last = np.searchsorted(places, [nodes - reach, nodes + reach])
    rows = np.repeat(np.arange(size), last - first)
    near = np.concatenate([np.arange(a, b) for a, b in zip(first, last, strict=True)])
    weights = np.exp(-0.5 * ((places[near] - nodes[rows]) / sigma) ** 2) * np.gradient(places)[near]
    signs = np.where(flipped[origin[near]], -1.0, 1.0)
    entries = (rows, origin[near] % size)
    return {
        1: sparse.csr_array((weights, entries), shape=(size, size)),
        -1: sparse.csr_array((signs * weights, entries), shape=(size, size)),
    }


class _Smoother:
    def __init__(self, matrices: Matrices) -> None:
        self.matrices = matrices

    def __call__(self, block: np.ndarray) -> np.ndarray:
        dimensions = len(self.matrices)
        result = np.full(block.shape, np.nan)
        for component in np.ndindex(block.shape[1:-dimensions]):
            values = block[:, *component]
            known = np.isfinite(values)
            total = self._apply(np.where(known, values, 0.0), parities(component, dimensions))
            weight = self._apply(known.astype(float), (1,) * dimensions)
            np.divide(total, weight, out=result[:, *component], where=known)
        return result

    def _apply(self, values: np.ndarray, signs: tuple[int, ...]) -> np.ndarray:
        for axis, (matrices, sign) in enumerate(zip(self.matrices, signs, strict=True), start=1):
            moved = np.moveaxis(values, axis, 0)
            summed = matrices[sign] @ moved.reshape(len(moved), -1)
            values = np.moveaxis(summed.reshape(moved.shape), 0, axis)
        return values
