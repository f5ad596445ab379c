"""Incompressibility on a mesh: the least change of the free cells that leaves no divergence."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hydrodask.simulation.volumes.machine import inner_kernel, kernel
from hydrodask.simulation.volumes.mesh import Mesh

# Relative to the diagonal. It settles the pressures that have no gradient, such as a constant.
_SHIFT = 1e-10


class Sparse(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Pressure(NamedTuple):
    """`lower` and `upper` are the factors of divergence @ its transpose, less their diagonals.

    `offsets` says where each incompressible field begins in the flat state. Only `free` entries of
    such a field may change.
    """

    offsets: np.ndarray
    free: np.ndarray
    divergence: Sparse
    lower: Sparse
    upper: Sparse
    diagonal: np.ndarray


def pressure_on(mesh: Mesh, rows: list[int]) -> Pressure:
    """For the vectors that begin at these rows."""
    return Pressure(
        np.array(rows, dtype=np.int64) * mesh.size, *_factors(mesh if rows else None)[1:]
    )


def constrained_cells(mesh: Mesh) -> np.ndarray:
    """In the order of the rows of the divergence."""
    return _factors(mesh)[0]


@functools.lru_cache(maxsize=4)
def _factors(
    mesh: Mesh | None,
) -> tuple[np.ndarray, np.ndarray, Sparse, Sparse, Sparse, np.ndarray]:
    if mesh is None:
        none = _plain(sparse.csr_array((0, 0)))
        return np.empty(0, dtype=int), np.empty(0, dtype=bool), none, none, none, np.empty(0)
    cells, dimensions = np.flatnonzero(mesh.inside & ~mesh.pinned(1)), len(mesh.shape)
    shape = (len(cells), dimensions * mesh.size)
    divergence = sparse.csr_array(shape)
    for axis in range(dimensions):
        for step in (-1, 1):
            beyond = mesh.neighbours(cells, axis, step)
            # The velocity at a face is the mean of its two cells', and is fixed at a wall.
            weights = mesh.inside[beyond] * step / (2 * mesh.spacings[axis])
            for columns in (cells, beyond):
                places = (np.arange(len(cells)), axis * mesh.size + columns)
                divergence += sparse.csr_array((weights, places), shape)
    free = np.tile(mesh.free, dimensions)
    square = (divergence * free) @ divergence.T
    square += _SHIFT * square.diagonal().max() * sparse.eye_array(len(cells))
    factors = splu(
        square.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    order = np.argsort(factors.perm_c)
    parts = divergence[order], sparse.tril(factors.L, -1), sparse.triu(factors.U, 1)
    return cells[order], free, *map(_plain, parts), factors.U.diagonal()  # type: ignore[return-value]


def _plain(matrix: sparse.sparray) -> Sparse:
    rows = sparse.csr_array(matrix)
    return Sparse(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data)


@inner_kernel
def _row_times(matrix: Sparse, row: int, vector: np.ndarray) -> float:
    starts, columns, values = matrix
    total = 0.0
    for k in range(starts[row], starts[row + 1]):
        total += values[k] * vector[columns[k]]
    return total


@kernel
def project(pressure: Pressure, field: np.ndarray, outflow: np.ndarray) -> None:
    """Change a flat vector so that its divergence, with the `outflow` at given sides, is zero."""
    potential = outflow.copy()
    for row in range(potential.size):
        potential[row] += _row_times(pressure.divergence, row, field)
        potential[row] -= _row_times(pressure.lower, row, potential)
    for row in range(potential.size - 1, -1, -1):
        potential[row] -= _row_times(pressure.upper, row, potential)
        potential[row] /= pressure.diagonal[row]
    starts, columns, values = pressure.divergence
    for row in range(potential.size):
        for k in range(starts[row], starts[row + 1]):
            if pressure.free[columns[k]]:
                field[columns[k]] -= values[k] * potential[row]
