"""Writes the machine's instructions. Their constants are polynomials in a model's numbers."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from hydrodask.simulation.volumes import machine
from hydrodask.simulation.volumes.machine import NUMBERS, REGISTERS, Code

# For each product of numbers, by their places, its weight.
Constant = Mapping[tuple[int, ...], float]


class Assembler:
    """The first `reserved` registers keep their meaning. Others are reused once they are spent."""

    def __init__(self, reserved: int) -> None:
        self.registers = self._reserved = self._made = reserved
        self._constants: list[Constant] = [{}, {}]
        self._lines: list[tuple[int, list[int], tuple[int, ...]]] = []
        self._faces: list[tuple[np.ndarray, np.ndarray]] = []
        self._known: dict[Hashable, int] = {}

    def constant(self, *values: float | Constant) -> int:
        """The place of the first of these."""
        self._constants += [each if isinstance(each, Mapping) else {(): each} for each in values]
        return len(self._constants) - len(values)

    def once(self, key: Hashable, make: Callable[[], int]) -> int:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def emit(
        self, operation: int, out: int | None, reads: Sequence[int] = (), *numbers: int
    ) -> int:
        """Returns the register that is written: `out`, or else a new one."""
        if out is None:
            out, self._made = self._made, self._made + 1
        self._lines.append((operation, [out, *reads], numbers))
        return out

    def fill(self, value: float | Constant, out: int | None = None) -> int:
        return self.emit(machine.FILL, out, (), self.constant(value))

    def function(self, name: str, a: int, b: int | None = None) -> int:
        if name == "negative":
            return self.emit(machine.SCALE, None, [a], self.constant(-1.0))
        b = a if b is None else b
        if name == "*":
            return self.once(
                ("*", a, b), lambda: self.emit(machine.PRODUCT, None, [a, b], self.constant(1.0))
            )
        return self.emit(machine.FUNCTION, None, [a, b], machine.FUNCTIONS.index(name))

    def total(self, terms: Sequence[tuple[Constant, Sequence[int]]], out: int | None = None) -> int:
        """The sum of constant * product of registers."""
        offset = next((constant for constant, factors in terms if not factors), None)
        started = offset is not None or not terms
        if started:
            out = self.fill(offset or 0.0, out)
        for constant, factors in terms:
            factors = list(factors)
            while len(factors) > 2:
                factors[:2] = [self.function("*", *factors[:2])]
            if factors:
                operation = (machine.SCALE if len(factors) == 1 else machine.PRODUCT) + started
                out, started = self.emit(operation, out, factors, self.constant(constant)), True
        assert out is not None
        return out

    def on_faces(
        self, operation: int, out: int, faces: np.ndarray, others: np.ndarray, sign: int = 1
    ) -> None:
        """FIX these faces at other values, or make them REPEAT other faces with a sign."""
        if len(faces):
            self.emit(operation, out, (), *self._listed(faces, others), sign)

    def add_balanced(self, out: int, gains: int, cells: np.ndarray) -> None:
        self.emit(machine.BALANCE, out, [gains], *self._listed(cells, cells))

    def _listed(self, faces: np.ndarray, others: np.ndarray) -> tuple[int, int]:
        begin = sum(len(each) for each, _ in self._faces)
        self._faces.append((faces, others))
        return begin, begin + len(faces)

    def finish(self) -> Code:
        """The code since the last call."""
        last_use = {each: line for line, (_, used, _) in enumerate(self._lines) for each in used}
        places, count = {each: each for each in range(self._reserved)}, self._reserved
        spare: list[int] = []
        table = np.zeros((len(self._lines), 1 + REGISTERS + NUMBERS), dtype=np.int64)
        for line, (operation, used, numbers) in enumerate(self._lines):
            if used[0] not in places:
                places[used[0]], count = (spare.pop(), count) if spare else (count, count + 1)
            table[line, : 1 + len(used)] = operation, *(places[each] for each in used)
            table[line, 1 + REGISTERS : 1 + REGISTERS + len(numbers)] = numbers
            spare += {places[r] for r in used if r >= self._reserved and last_use[r] == line}
        faces, others = (
            np.concatenate([np.empty(0), *(each[part] for each in self._faces)]) for part in (0, 1)
        )
        self.registers = max(self.registers, count)
        self._lines, self._faces, self._known = [], [], {}
        return Code(table, faces.astype(np.int64), others, np.clip(others, 0, 2**53).astype(int))

    def constants(self) -> Callable[[np.ndarray], np.ndarray]:
        """A function from a model's numbers, the first of which is 1, to the constants."""
        terms = [(k, *item) for k, each in enumerate(self._constants) for item in each.items()]
        width, count = max(len(places) for _, places, _ in terms), len(self._constants)
        owners, weights = (np.array([term[part] for term in terms]) for part in (0, 2))
        factors = np.array([(*places, *[0] * (width - len(places))) for _, places, _ in terms], int)
        return lambda numbers: np.bincount(owners, weights * numbers[factors].prod(axis=1), count)


def stencil_weights(order: int, spacing: float, *, at_face: bool) -> list[float]:
    """Weights for a derivative, of fourth order in the spacing.

    Those at a face take the values as means over their cells, so that differences of fluxes have
    that order too.
    """
    if at_face:
        half = 2 + order // 2
        edges = np.arange(-half, half + 1.0)
        powers = np.arange(1, 2 * half + 1)[:, None]
        moments = np.diff(edges**powers, axis=1) / powers
    else:
        half = (order + 3) // 2
        moments = np.arange(-half, half + 1.0) ** np.arange(2 * half + 1)[:, None]
    weights = np.linalg.solve(moments, math.factorial(order) * np.eye(len(moments))[order])
    # Exact symmetry makes the flux of a mirrored field vanish exactly.
    return ((weights + (-1) ** order * weights[::-1]) / (2 * spacing**order)).tolist()
