"""A boundary value problem in vector form, on Fourier, Chebyshev or disc bases."""

import functools
import operator
from typing import Any

import numpy as np

DEALIAS = 1.5
# A step this short, as a share of the first interval, only brings the start into line with the
# conditions. That jump would otherwise count as an error of every step that was tried.
_SETTLING = 1e-6
_ARITHMETIC = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "@": operator.matmul,
    "/": operator.truediv, "**": operator.pow,
}  # fmt: skip
_OPERATORS = (
    "dt", "grad", "div", "lap", "skew", "curl", "cross", "trans", "trace", "integ", "radial",
    "azimuthal",
)  # fmt: skip


class Bounded:
    """Rows of a file are the components of fields on the dealiased grid, in the basis's frame."""

    def __init__(self, job: dict[str, Any]) -> None:
        import dedalus.public as d3

        self.job, self._d3, self._disc = job, d3, job["disc"]
        if self._disc:
            self._coordinates = d3.PolarCoordinates("phi", "r")
            self._distributor = d3.Distributor(self._coordinates, dtype=np.float64)
            options = {"radius": self._disc[2], "dealias": DEALIAS, "dtype": np.float64}
            self._bases = [d3.DiskBasis(self._coordinates, tuple(job["sizes"]), **options)]
        else:
            self._coordinates = d3.CartesianCoordinates(*"xyz"[: len(job["sizes"])])
            self._distributor = d3.Distributor(self._coordinates, dtype=np.float64)
            self._bases = [
                (d3.RealFourier if periodic else d3.ChebyshevT)(axis, size, bounds, dealias=DEALIAS)
                for axis, size, bounds, periodic in zip(
                    self._coordinates.coords,
                    job["sizes"],
                    job["bounds"],
                    job["periodic"],
                    strict=True,
                )
            ]
        self.comm, self._time = self._distributor.comm, self._distributor.Field()
        self._fields = [self._field(rank, without) for rank, without in job["fields"]]
        self._inputs = {
            index: (self._field(rank), self._field(rank)) for index, rank in job["inputs"]
        }
        self._constant = functools.cache(self._make_constant)
        self._shown = [self._fields[index] for index in job["shown"]]
        self._slices = self._distributor.grid_layout.slices(self._shown[0].domain, DEALIAS)
        self.means, self.exempt = np.zeros(len(self._shown)), job["exempt"]
        problem = d3.IVP([self._fields[index] for index in job["unknowns"]], time=self._time)
        for sides in job["equations"]:
            problem.add_equation(tuple(map(self._built, sides)))
        for sides in job["polar"]:
            problem.add_equation(tuple(map(self._built, sides)))["valid_modes"][:] = True
        self.solver = problem.build_solver(d3.RK443)

    def begin(self) -> None:
        self._fill(self._shown, "initial.npy")
        self._fill([start for start, _ in self._inputs.values()], "supply-0.npy")
        self.solver.step(_SETTLING * (self.job["times"][1] - self.job["times"][0]))

    def steer(self, index: int, start: float, end: float) -> None:
        """Make each input a + b t, between its values at these two times."""
        offsets, slopes = zip(*self._inputs.values(), strict=True)
        self._fill(offsets, f"supply-{index - 1}.npy")
        self._fill(slopes, f"supply-{index}.npy")
        for offset, slope in zip(offsets, slopes, strict=True):
            slope["c"] = (slope["c"] - offset["c"]) / (end - start)
            offset["c"] = offset["c"] - slope["c"] * (start - self.job["times"][0])

    def read(self) -> np.ndarray:
        return np.concatenate([field["c"].ravel() for field in self._shown])

    def write(self, series: np.ndarray) -> None:
        for field, values in zip(self._shown, self._split(series), strict=True):
            field["c"] = values.reshape(field["c"].shape)

    def sizes(self, series: np.ndarray) -> np.ndarray:
        """The norm of each field's coefficients, over all ranks."""
        return np.sqrt(self.comm.allreduce(np.array([part @ part for part in self._split(series)])))

    def frame(self) -> tuple[Any, np.ndarray, list[int]]:
        """This rank's slices of a frame, its rows there, and the shape of a whole row."""
        rows = []
        for field in self._shown:
            copy = field.copy()
            copy.change_scales(DEALIAS)
            rows += [copy["g"][index] for index in np.ndindex(*(c.dim for c in field.tensorsig))]
        return self._slices, np.array(rows), [round(DEALIAS * size) for size in self.job["sizes"]]

    def _split(self, series: np.ndarray) -> list[np.ndarray]:
        return np.split(series, np.cumsum([field["c"].size for field in self._shown])[:-1])

    def _fill(self, fields: Any, name: str) -> None:
        rows = iter(np.load(name, mmap_mode="r")[:, *self._slices]) if fields else iter(())
        for field in fields:
            field.change_scales(DEALIAS)
            for index in np.ndindex(*(each.dim for each in field.tensorsig)):
                field["g"][index] = next(rows)
            field.change_layout("c")

    def _field(self, rank: int, without: Any = ()) -> Any:
        """A field that does not vary along the axes `without`. On a disc, 1 is the radius."""
        bases = [basis for axis, basis in enumerate(self._bases) if axis not in without]
        if self._disc and list(without) == [1]:
            bases = [self._bases[0].edge]
        return self._distributor.TensorField((self._coordinates,) * rank, bases=tuple(bases))

    def _built(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, *rest = node
        if kind == "field":
            if rest[0] not in self._inputs:
                return self._fields[rest[0]]
            offset, slope = self._inputs[rest[0]]
            return offset + self._time * slope
        if kind == "time":
            return self._time + self.job["times"][0]
        if kind in ("unit", "place", "identity"):
            return self._constant(kind, *rest)
        first = self._built(rest[0])
        if kind == "d":
            return self._d3.Differentiate(first, self._coordinates.coords[rest[1]])
        if kind == "at":
            return self._d3.Interpolate(first, self._coordinates.coords[rest[1]], rest[2])
        if kind == "lift":
            basis = self._bases[0 if self._disc else rest[1]]
            return self._d3.Lift(first, basis.derivative_basis(rest[2]), rest[3])
        operands = [first, *map(self._built, rest[1:])]
        if kind in _ARITHMETIC:
            return functools.reduce(_ARITHMETIC[kind], operands)
        return getattr(self._d3 if kind in _OPERATORS else np, kind)(*operands)

    def _make_constant(self, kind: str, axis: int = 0) -> Any:
        if kind == "identity":
            bases = (self._bases[0].radial_basis,) if self._disc else ()
            field = self._distributor.TensorField((self._coordinates,) * 2, bases=bases)
            for index in range(self._coordinates.dim):
                field["g"][index, index] = 1
            return field
        if kind == "unit" and not self._disc:
            return self._coordinates.unit_vector_fields(self._distributor)[axis]
        field = self._field(int(kind == "unit"))
        field.change_scales(DEALIAS)
        grids = self._distributor.local_grids(*self._bases, scales=DEALIAS)
        if not self._disc:
            field["g"] = grids[axis]
            # Held on the grid, since a coordinate has no Fourier series worth the name.
            return self._d3.Grid(field).evaluate() if self.job["periodic"][axis] else field
        angle = grids[0] - axis * np.pi / 2
        if kind == "place":
            field["g"] = self._disc[axis] + grids[1] * np.cos(angle)
        else:
            field["g"][0], field["g"][1] = -np.sin(angle), np.cos(angle)
        return field
