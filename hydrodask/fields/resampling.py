"""Fields on other grids."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from hydrodask.domain import Domain
from hydrodask.fields.bases import Basis, apply_along
from hydrodask.fields.stencils import Stencils
from hydrodask.geometry.parity import parities
from hydrodask.storage.layout import COMPONENT_DIMS, field_dataset, field_ranks

# A cubic, so that what fills a gap reaches no further than the next node.
_NODES_NEAR_GAPS = 4


def resample(fields: xr.Dataset, nodes: Sequence[np.ndarray]) -> xr.Dataset:
    """The fields at other nodes, in memory: spectrally, or locally if masked. Masks are kept."""
    domain = Domain.from_attrs(fields.attrs)
    bases = Basis.for_each_axis(domain, [fields[axis].to_numpy() for axis in domain.axes])
    frames = fields if "time" in fields.dims else fields.expand_dims("time")
    arrays = {}
    for name, rank in field_ranks(fields).items():
        values = frames[name].transpose("time", *COMPONENT_DIMS[:rank], *domain.axes).to_numpy()
        result = np.empty((*values.shape[: 1 + rank], *map(len, nodes)))
        for component in np.ndindex(values.shape[1 : 1 + rank]):
            where = (slice(None), *component)
            result[where] = _interpolate(values[where], bases, nodes, component)
        arrays[name] = result
    time = frames["time"].to_numpy()
    resampled = field_dataset(arrays, time=time, nodes=nodes, domain=domain, attrs=fields.attrs)
    for name in arrays:
        resampled[name].attrs = dict(fields[name].attrs)
    return resampled if "time" in fields.dims else resampled.isel(time=0)


def uniform(fields: xr.Dataset) -> xr.Dataset:
    """The fields on evenly spaced nodes; an uneven axis moves to cell centres."""
    domain = Domain.from_attrs(fields.attrs)
    nodes = []
    for axis, (lower, upper) in zip(domain.axes, domain.bounds, strict=True):
        given = fields[axis].to_numpy()
        steps = np.diff(given)
        even = np.allclose(steps, steps.mean(), rtol=1e-5, atol=0)
        nodes.append(given if even else cell_centres(lower, upper, len(given)))
    return resample(fields, nodes)


def cell_centres(lower: float, upper: float, cells: int) -> np.ndarray:
    return lower + (upper - lower) * (np.arange(cells) + 0.5) / cells


def nearest(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The index of the ascending node nearest to each point."""
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, points)


def fill_masked(values: np.ndarray) -> np.ndarray:
    """Put the nearest finite value in each masked place, since a transform needs them all."""
    masked = ~np.isfinite(values)
    if not masked.any():
        return values
    if masked.all():
        return np.zeros_like(values)
    # An arena is the same in every frame, and one frame's nearest places then serve them all.
    same = values.ndim > 1 and (masked == masked[0]).all()
    sources = distance_transform_edt(
        masked[0] if same else masked, return_distances=False, return_indices=True
    )
    return values[(..., *sources)]


def _interpolate(
    values: np.ndarray,
    bases: Sequence[Basis],
    nodes: Sequence[np.ndarray],
    component: tuple[int, ...],
) -> np.ndarray:
    masked = ~np.isfinite(values)
    values, local = fill_masked(values.astype(float)), masked.any()
    for basis, points, parity in zip(bases, nodes, parities(component, len(bases)), strict=True):
        if np.array_equal(points, basis.nodes):
            continue
        axis = basis.axis + 1
        if local:
            matrix = Stencils(basis, _NODES_NEAR_GAPS).synthesis(np.asarray(points), 0, parity)
        else:
            values = basis.analyse(values, axis, parity)
            matrix = basis.synthesis(np.asarray(points), 0, parity)
        values = apply_along(matrix, values, axis)
        masked = masked.take(nearest(basis.nodes, points), axis)
    return np.where(masked, np.nan, values)
