"""Polynomial laws as Fourier series, on a box that is doubled by its mirror image at each wall."""

import functools
import math
from typing import Any

import numpy as np


class Mirrored:
    def __init__(self, job: dict[str, Any]) -> None:
        import dedalus.public as d3

        self.job, self._d3 = job, d3
        self._coordinates = [d3.Coordinate(f"x{axis}") for axis in range(len(job["sizes"]))]
        self._distributor = d3.Distributor(self._coordinates, dtype=np.float64)
        self.comm = self._distributor.comm
        # Dedalus rounds scale * size up to the number of grid points.
        self._scales = tuple((np.array(job["points"]) - 0.5) / job["sizes"])
        self._bases = tuple(
            d3.RealFourier(coordinate, size=size, bounds=(0, period), dealias=scale)
            for coordinate, size, period, scale in zip(
                self._coordinates, job["sizes"], job["periods"], self._scales, strict=True
            )
        )
        self.unknowns = [self._field(f"u{row}") for row in range(len(job["parities"]))]
        driven = [*job["supplied"], *(row for row, *_ in job["noise"])]
        self._drifts = {row: self._field(f"s{row}") for row in driven}
        self._random = np.random.default_rng(job["seed"])
        self.means = np.array(job["means"])
        self.exempt = [job["field_of_row"][row] for row in job["supplied"]]
        self._slices = self._distributor.coeff_layout.slices(self.unknowns[0].domain, scales=1)
        self._jet = functools.cache(self._shared_derivative)
        self.solver = self._problem().build_solver(d3.RK443)

        entries = np.ix_(
            *(np.arange(n)[s] for n, s in zip(job["sizes"], self._slices, strict=True))
        )
        self._scratch = self._field("scratch")
        self._waves = [
            2 * np.pi * (entry // 2) / period
            for entry, period in zip(entries, job["periods"], strict=True)
        ]
        # The mean square of cos(k x) and sin(k x), and which of them each row's symmetry allows.
        self._weights = math.prod(np.where(entry < 2, 1.0, 0.5) for entry in entries)
        self._allowed = np.array(
            [
                math.prod(
                    (entry % 2 == odd) | (not wall)
                    for entry, odd, wall in zip(entries, parity, job["walls"], strict=True)
                )
                for parity in job["parities"]
            ]
        )

    def begin(self) -> None:
        self.write(self._load("initial.npy"))

    def steer(self, index: int, start: float, end: float) -> None:
        """Have the supplied rows arrive at their next values."""
        change = self._load(f"supply-{index}.npy") - self.read()[self.job["supplied"]]
        for row, values in zip(self.job["supplied"], self.shifted(change, 1), strict=True):
            self._drifts[row]["c"] = values / (end - start)

    def shake(self, span: float) -> None:
        """Draw the random force that acts for this span, with its amplitude at the start (Itô)."""
        forces: dict[int, Any] = {}
        for row, orders, amplitude, density, mean in self.job["noise"]:
            parity = [
                (odd + n) % 2 for odd, n in zip(self.job["parities"][row], orders, strict=True)
            ]
            white = self._white(parity) * amplitude / math.sqrt(span)
            if density is not None:
                self.unknowns[density].change_scales(self._scales)
                white *= np.sqrt(np.maximum(self.unknowns[density]["g"] + mean, 0))
            self._scratch.change_scales(self._scales)
            self._scratch["g"] = white
            forces[row] = (
                forces.get(row, 0) + self._derivative(self._scratch, orders).evaluate()["c"]
            )
        for row, force in forces.items():
            # A mode that relaxes within the span would average a constant force away.
            half = np.maximum(self._decay(row) * span / 2, 1e-8)
            self._drifts[row]["c"] = force * np.sqrt(half / np.tanh(half))

    def _white(self, parity: list[int]) -> np.ndarray:
        """This rank's part of one field of white noise, which every rank draws alike."""
        points, walls = np.array(self.job["points"]), self.job["walls"]
        cell = np.prod(self.job["periods"] / points)
        white = self._random.standard_normal(points // np.where(walls, 2, 1)) / np.sqrt(cell)
        for axis in np.flatnonzero(walls).tolist():
            white = np.concatenate([white, (-1) ** parity[axis] * np.flip(white, axis)], axis)
        return white[self._distributor.grid_layout.slices(self._scratch.domain, self._scales)]

    def _decay(self, row: int) -> np.ndarray:
        rates = [
            value * math.prod((1j * k) ** n for k, n in zip(self._waves, orders, strict=True))
            for own, column, orders, value in self.job["linear"]
            if own == column == row
        ]
        return -np.real(np.asarray(sum(rates)))

    def _load(self, name: str) -> np.ndarray:
        return np.array(np.load(name, mmap_mode="r")[:, *self._slices])

    def read(self) -> np.ndarray:
        return self.shifted(np.array([unknown["c"] for unknown in self.unknowns]), -1)

    def write(self, series: np.ndarray) -> None:
        for unknown, values in zip(
            self.unknowns, self.shifted(series * self._allowed, 1), strict=True
        ):
            unknown["c"] = values

    def shifted(self, series: np.ndarray, direction: int) -> np.ndarray:
        """Move the origin from a wall to the first grid point, half a cell inside, or back.

        With walls midway between points, the built-in solver's quadrature is also this one's.
        """
        for axis in np.flatnonzero(self.job["walls"]):
            moved = np.moveaxis(series, axis + 1, -1)
            modes = np.arange(self.job["sizes"][axis])[self._slices[axis]][::2] // 2
            turn = np.exp(1j * direction * np.pi * modes / self.job["points"][axis])
            turned = np.ascontiguousarray(moved).view(complex) * turn
            series = np.moveaxis(turned.view(float), -1, axis + 1)
        return series

    def sizes(self, series: np.ndarray) -> np.ndarray:
        """The rms of each field, over all ranks."""
        squares = (series**2 * self._weights).sum(axis=tuple(range(1, series.ndim)))
        return np.sqrt(self.comm.allreduce(np.bincount(self.job["field_of_row"], squares)))

    def frame(self) -> tuple[Any, np.ndarray, list[int]]:
        """This rank's slices of a frame, its rows there, and the shape of a whole row."""
        return self._slices, self.read(), self.job["sizes"]

    def _field(self, name: str) -> Any:
        return self._distributor.Field(name=name, bases=self._bases)

    def _derivative(self, operand: Any, orders: list[int] | tuple[int, ...]) -> Any:
        for coordinate, order in zip(self._coordinates, orders, strict=True):
            for _ in range(order):
                operand = self._d3.Differentiate(operand, coordinate)
        return operand

    def _shared_derivative(self, row: int, *orders: int) -> Any:
        jet = self._derivative(self.unknowns[row], orders)
        if any(orders):
            jet.store_last = True
        return jet

    def _signs(self, flips: list[int]) -> Any:
        """1 in the box and -1 in its mirror images, held on the grid so that it is not smoothed."""
        field = self._field("signs")
        field.change_scales(self._scales)
        grids = self._distributor.local_grids(*self._bases, scales=self._scales)
        field["g"] = math.prod(
            np.where(grid / period < 0.5 - 1e-9, 1.0, -1.0) ** flip
            for grid, period, flip in zip(grids, self.job["periods"], flips, strict=True)
        )
        return self._d3.Grid(field).evaluate()

    def _polynomial(self, monomials: list[Any]) -> Any:
        """One operator on the grid. A tree of products would transform each scaled factor anew."""
        needed = sorted({tuple(jet) for jets, _ in monomials for jet in jets})
        if not needed:
            return sum(value for _, value in monomials)
        terms = [([needed.index(tuple(jet)) for jet in jets], value) for jets, value in monomials]

        def polynomial(*fields: Any) -> Any:
            return sum(
                math.prod((fields[place].data for place in places), start=value)
                for places, value in terms
            )

        domain, operands = self.unknowns[0].domain, [self._jet(*jet) for jet in needed]
        return self._d3.GeneralFunction(
            self._distributor, domain, (), np.float64, "g", polynomial, operands
        )

    def _problem(self) -> Any:
        left = [self._d3.TimeDerivative(unknown) for unknown in self.unknowns]
        right = [self._drifts.get(row, 0) for row in range(len(self.unknowns))]
        for row, column, orders, value in self.job["linear"]:
            left[row] = left[row] - value * self._derivative(self.unknowns[column], orders)
        for row, orders, flips, monomials in self.job["products"]:
            total = self._polynomial(monomials)
            if any(flips):
                total = self._signs(flips) * total
            right[row] = right[row] + self._derivative(total, orders)
        problem = self._d3.IVP(self.unknowns)
        for sides in zip(left, right, strict=True):
            problem.add_equation(sides)
        return problem
