"""The script for py-pde: the equations in vector notation, on its grids and with its steppers."""

from collections.abc import Iterator

from hydrodask.model.derived import POSITION
from hydrodask.simulation.dedalus.expressions import Inexpressible
from hydrodask.simulation.dedalus.formulation import own_laplacians
from hydrodask.simulation.export.script import Script, joined, number, packed
from hydrodask.terms.expression import OPERATORS, Term
from hydrodask.terms.formula import Formula, parse_formula
from hydrodask.terms.space import AXES

_TAKEN = (
    "pde fft grid Model state self storage mean size values d dot ddot outer perp curl cross "
    "advect transpose traceless contract delta ex ey ez apply K waves position rates index axis "
    "sides bc"
)
_FUNCTIONS = {"atan": "arctan", "atan2": "arctan2", "min": "minimum", "max": "maximum"}
_ARITHMETIC = ("+", "-", "*", "/", "^")

_FOURIER = """
# In a periodic box, Fourier series are far more exact than py-pde's differences of second order.
SPACE = tuple(range(-grid.dim, 0))
waves = [2 * np.pi * fft.fftfreq(n, h) for n, h in zip(grid.shape, grid.discretization)]
K = np.meshgrid(*waves[:-1], abs(waves[-1][: grid.shape[-1] // 2 + 1]), indexing="ij")


def apply(symbol, f):
    return fft.irfftn(symbol * fft.rfftn(f, axes=SPACE), grid.shape, axes=SPACE)


def d(f, axis):
    return apply(1j * K[axis], f)


def lap(f):
    return apply(-sum(k**2 for k in K), f)"""
_DIFFERENCES = '''

def apply(name, f, sides):
    """An operator of py-pde on each component, which is odd or even in the mirror of a wall."""
    result = np.empty(f.shape)
    for index in np.ndindex(f.shape[: -grid.dim]):
        bc = {}
        for i, axis in enumerate(grid.axes):
            mirror = {"value": 0} if index.count(i) % 2 else {"derivative": 0}
            bc[axis] = "periodic" if grid.periodic[i] else mirror
        field = pde.ScalarField(grid, f[index])
        result[index] = field.apply_operator(name, {**bc, **sides}).data
    return result


def d(f, axis, sides={}):
    return apply("d_d" + grid.axes[axis], f, sides)


def lap(f, sides={}):
    return apply("laplace", f, sides)'''
# Each operator's arguments, and its body.
_HELPERS = {
    "grad": ("f, *sides", "np.array([d(f, i, *sides) for i in range(grid.dim)])"),
    "div": ("f", "sum(d(f, i)[i] for i in range(grid.dim))"),
    "advect": ("a, f, *sides", "sum(a[i] * d(f, i, *sides) for i in range(grid.dim))"),
    "perp": ("f", "np.array([-f[1], f[0]])"),
    "curl": ("f", "d(f, 0)[1] - d(f, 1)[0]"),
    "transpose": ("f", "f.swapaxes(0, 1)"),
    "traceless": ("f", "(f + f.swapaxes(0, 1)) / 2 - np.trace(f) * delta / grid.dim"),
    "contract": (
        "rule, *tensors",
        'np.einsum(rule.replace(",", "...,").replace("->", "...->") + "...", *tensors)',
    ),
    "dot": ("a, b", "(a * b).sum(axis=0)"),
}
_RUN = """
given = np.load(sys.argv[1]) if len(sys.argv) > 1 else {}
random = np.random.default_rng(0)


def start(name, mean, size):
    mean = np.array(mean)
    kind = (pde.ScalarField, pde.VectorField, pde.Tensor2Field)[mean.ndim]
    if name in given:
        return kind(grid, given[name], label=name)
    field = kind.random_normal(grid, std=NOISE * size, rng=random, label=name)
    field.data += mean.reshape(mean.shape + (1,) * grid.dim)
    return field.symmetrize(make_traceless=True, inplace=True) if mean.ndim == 2 else field

"""
_SAVE = """storage = pde.MemoryStorage()
Model().solve(
    state, t_range=DURATION, solver="runge-kutta", backend="numpy", adaptive=True,
    tolerance=TOLERANCE,
    # Trackers that go by the wall clock would shift the times of the frames.
    tracker=[
        pde.ProgressTracker(INTERVAL), pde.ConsistencyTracker(INTERVAL), storage.tracker(INTERVAL)
    ],
)
frames = {field.label: [each[i].data for each in storage] for i, field in enumerate(state)}
frames.update(zip(grid.axes, grid.axes_coords))
np.savez(Path(__file__).with_suffix(".npz"), time=storage.times, **frames)
"""


def write(script: Script) -> str:
    law, domain = script.law, script.domain
    if domain.arena is not None:
        raise Inexpressible(
            f"py-pde has no grid for the arena, {domain.arena}. Export to dedalus if it is a disc."
        )
    for name in (*law.incompressible, *law.form.solved):
        what = f"div({name}) = 0" if name in law.incompressible else f"the relation for {name}"
        raise Inexpressible(
            f"py-pde cannot express {what}, which must be solved for. Export to dedalus."
        )
    script.choose_names([*law.state_fields, *law.derived], _TAKEN.split())
    printer = _Printer(script)
    body = list(printer.rates())
    # py-pde's nodes are the centres of cells, and a periodic axis of ours begins with a node.
    bounds = []
    for (lower, upper), size, wraps in zip(
        domain.bounds, script.shape, domain.periodic, strict=True
    ):
        shift = (upper - lower) / size / 2 if wraps else 0.0
        bounds.append(f"({number(lower - shift)}, {number(upper - shift)})")
    starts = script.starts()
    smallest = min(script.scale(name) for name in script.model.equations)
    return "\n".join(
        [
            *script.header("py-pde", "python THIS.py"),
            *("import sys", "from pathlib import Path", "", "import numpy as np", "import pde"),
            *(["from scipy import fft"] if all(domain.periodic) else []),
            "",
            *script.settings(),
            f"TOLERANCE = {1e-6 * smallest:.0e}  # the error of one step",
            "",
            f"grid = pde.CartesianGrid(\n    [{', '.join(bounds)}], {list(script.shape)}, "
            f"periodic={list(domain.periodic)}\n)",
            *printer.constants(),
            _FOURIER if all(domain.periodic) else _DIFFERENCES,
            *printer.helpers(),
            *("", "", "class Model(pde.PDEBase):", "    def evolution_rate(self, state, t=0):"),
            *("        " + line for line in body),
            "",
            _RUN,
            "# Each field with its mean and its size",
            "state = pde.FieldCollection([",
            *(
                f'    start("{script.names[n]}", {mean}, {size}),'
                for n, (mean, size) in starts.items()
            ),
            "])",
            _SAVE,
        ]
    )


class _Printer:
    def __init__(self, script: Script) -> None:
        self._script, self._law, self._domain = script, script.law, script.domain
        self._used: set[str] = set()
        self._given = any(side.is_given for side in script.domain.sides)

    def rates(self) -> Iterator[str]:
        law, names, held = self._law, self._script.names, list(self._script.starts())
        yield f"[{', '.join(names[name] for name in held)}] = (field.data for field in state)"
        for name, signal in law.signals.items():
            table = f"{list(signal.time)}, {list(signal.value)}"
            yield f"{names[name]} = np.full(grid.shape, np.interp(t, {table}))"
        for name, formula in law.derived.items():
            if formula == POSITION:
                self._used |= set(self._domain.axes)
                yield f"{names[name]} = np.array([{', '.join(self._domain.axes)}])"
            else:
                text = self._formula(parse_formula(formula), name)
                yield f"{names[name]} = {text} + np.zeros(grid.shape)"
        yield "rates = state.copy()"
        for name in held:
            parts = [self._scaled(term, value, name) for term, value in law.terms(name) if value]
            lines = packed(joined(parts or ["0"]), 12)
            if len(lines) == 1 and len(lines[0]) < 60:
                yield f'rates["{names[name]}"].data = {lines[0]}'
            else:
                yield from (
                    f'rates["{names[name]}"].data = (',
                    *("    " + each for each in lines),
                    ")",
                )
        yield "return rates"

    def constants(self) -> Iterator[str]:
        ones = ", ".join(["None"] * self._domain.dimensions)
        for axis, name in enumerate(self._domain.axes):
            if name in self._used:
                yield f"{name} = grid.cell_coords[..., {axis}]"
            if "e" + name in self._used:
                yield f"e{name} = np.eye(grid.dim)[{axis}, :, {ones}] * np.ones(grid.shape)"
        if self._used & {"delta", "traceless"}:
            yield f"delta = np.eye(grid.dim)[..., {ones}] * np.ones(grid.shape)"
        if self._given:
            yield "SIDES = {"
            for name in self._law.form.rates:
                yield f'    "{self._script.names[name]}": {self._sides(name)},'
            yield "}"

    def helpers(self) -> Iterator[str]:
        for name, (arguments, body) in _HELPERS.items():
            if name in self._used:
                if not self._given:
                    arguments, body = (text.replace(", *sides", "") for text in (arguments, body))
                yield f"\n\ndef {name}({arguments}):\n    return {body}"

    def _sides(self, name: str) -> dict[str, dict[str, float]]:
        sides, diffusivity = {}, own_laplacians(self._law, name).get(1)
        for axis, end in ((axis, end) for axis in range(self._domain.dimensions) for end in (0, 1)):
            side, key = self._domain.side(axis, end), AXES[axis] + "-+"[end]
            if side.value(name) is not None:
                sides[key] = {"value": side.value(name) or 0.0}
            elif inflow := side.flux(name):
                if not diffusivity:
                    raise Inexpressible(f"py-pde needs a term lap({name}) for the side {side}.")
                sides[key] = {"derivative": inflow / diffusivity}
        return sides

    def _scaled(self, term: Term, value: float, owner: str) -> str:
        if not all(self._domain.periodic) and (reason := self._unfit_for_sides(term, owner)):
            raise Inexpressible(
                f"py-pde cannot express the term {term} with these sides: {reason}. "
                "Export to dedalus."
            )
        text = self._term(term)
        if not term.rank and not term.operands and term.operator == "product":
            return number(value)
        if abs(value) == 1:
            return text if value > 0 else "-" + text
        return f"{number(value)} * {text}"

    def _unfit_for_sides(self, term: Term, owner: str) -> str | None:
        """Each derivative needs to know how its operand goes on beyond a side."""
        for node in term.walk():
            if node.operator not in OPERATORS or not OPERATORS[node.operator].derivatives:
                continue
            operand = node.operands[-1]
            if self._given and (operand.rank or operand.name not in self._law.form.rates):
                return f"they say nothing of {operand}"
            inner = [each.operator for each in operand.walk()]
            turned = operand.chiral or bool({"unit", "dx", "dy", "dz"} & set(inner))
            if turned and not (node is term and node.operator == "div" and not term.rank):
                return f"{operand} has no mirror image at a wall"
            axis = AXES.find(node.operator[1:]) if node.operator[0] == "d" else -1
            ends = [self._domain.side(axis, end) for end in (0, 1) if axis >= 0 and node is term]
            if any(not side.is_periodic and side.value(owner) is None for side in ends):
                return "it would carry a flux through a side"
        return None

    def _term(self, term: Term) -> str:
        kind, texts = term.operator, [self._term(each) for each in term.operands]
        ranks, names = [each.rank for each in term.operands], self._script.names
        sides = ""
        if self._given and kind in OPERATORS and OPERATORS[kind].derivatives:
            sides = f', SIDES["{texts[-1]}"]'
        match kind:
            case "field":
                return names[term.name]
            case "unit" | "delta":
                self._used.add(term.name or kind)
                return term.name or kind
            case "product":
                return " * ".join(texts) or "np.ones(grid.shape)"
            case "power":
                return f"{texts[0]} ** {term.exponent}"
            case "dx" | "dy" | "dz":
                return f"d({texts[0]}, {AXES.index(kind[1])}{sides})"
            case "curl" if self._domain.dimensions == 2:
                return self._call(kind, *texts)
            case "cross" if self._domain.dimensions == 2:
                rest = "jklmnab"[: ranks[1] - 1]
                return self._call(
                    "contract", f'"i,i{rest}->{rest}"', self._call("perp", texts[0]), texts[1]
                )
            case "contract":
                return self._call(kind, f'"{term.name}"', *texts)
            case "dot" | "ddot" | "outer" if (kind, ranks) != ("dot", [1, 1]):
                shared = {"outer": "", "dot": "i", "ddot": "ij"}[kind]
                left, right = (
                    "abcdefgh"[: ranks[0] - len(shared)],
                    "klmnopqr"[: ranks[1] - len(shared)],
                )
                return self._call(
                    "contract", f'"{left}{shared},{shared}{right}->{left}{right}"', *texts
                )
        if kind == "curl" or kind not in (*_HELPERS, "lap"):
            raise Inexpressible(f"py-pde cannot express the term {term}: it has no such {kind}.")
        return self._call(kind, ", ".join(texts) + sides)

    def _call(self, name: str, *arguments: str) -> str:
        self._used.add(name)
        return f"{name}({', '.join(arguments)})"

    def _formula(self, formula: Formula, owner: str, nested: bool = False) -> str:
        kind, name = formula.operator, formula.value
        if kind == "number":
            return number(name)
        if kind == "name":
            if name in self._law.space or (name in self._law.derived and name != owner):
                return self._script.names[name]
            self._used.add(name)
            return "np.pi" if name == "pi" else name
        inner = kind in (*_ARITHMETIC, "negative")
        texts = [self._formula(each, owner, inner) for each in formula.operands]
        if not inner:
            function = "heaviside" if kind == "step" else _FUNCTIONS.get(kind, kind)
            return f"np.{function}({', '.join([*texts, '0'] if kind == 'step' else texts)})"
        text = "-" + texts[0] if kind == "negative" else f" {kind.replace('^', '**')} ".join(texts)
        return f"({text})" if nested else text
