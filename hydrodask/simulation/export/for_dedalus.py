"""The script for Dedalus 3: the problem that `--solver dedalus` builds, written out."""

import math
from collections.abc import Iterator

import numpy as np

from hydrodask.domain import AXES
from hydrodask.simulation.dedalus.bounded import viscosities
from hydrodask.simulation.dedalus.expressions import Node, Translator
from hydrodask.simulation.dedalus.formulation import Formulation, Variable, disc_of, formulate
from hydrodask.simulation.dedalus.regridding import mode_counts
from hydrodask.simulation.export.script import Script, joined, number, packed
from hydrodask.simulation.trajectory import Grid

_TAKEN = (
    "d3 coords dist bases basis xbasis ybasis zbasis disc problem solver dt dx dy dz ex ey ez I "
    "phi r lift skew curl cross trans trace integ radial azimuthal frame grids equation mean size "
    "steps values axis index ripples"
)
_BINDING = {"+": 0, "-": 0, "*": 1, "@": 1, "/": 1, "**": 3}
# The step, times the fastest rate of any one term.
_COURANT = 0.3


def write(script: Script) -> str:
    law, domain = script.law, script.domain
    cell = min(np.divide(domain.lengths, script.shape))
    added = {} if all(domain.periodic) else viscosities(law, cell, script.duration)
    added = {name: float(f"{value:.1g}") for name, value in added.items()}
    problem = formulate(law, domain, added, {})
    if added:
        script.notes.append(
            f"A faint diffusion was added to {', '.join(added)}, to carry the boundary conditions."
        )
    script.choose_names([*problem.unknowns, *problem.inputs], _TAKEN.split())
    printer = _Printer(script, problem)
    equations = list(printer.equations())
    return "\n".join(
        [
            *script.header("Dedalus 3", "python THIS.py"),
            *("import sys", "from pathlib import Path", ""),
            *("import dedalus.public as d3", "import numpy as np", ""),
            *script.settings(),
            f"STEP = {_step(script):.3g}  # halve it to see that the result stays",
            *("", *printer.bases(), "", *printer.fields(), *printer.helpers()),
            *("", *equations, "solver = problem.build_solver(d3.RK443)", ""),
            *printer.run(),
            "",
        ]
    )


def _step(script: Script) -> float:
    """Short enough for explicit terms at the shortest waves, and for implicit ones at long."""
    law, words = script.law, Translator(script.law, disc_of(script.domain) is not None)
    shortest = np.pi * max(np.divide(script.shape, script.domain.lengths))
    fastest = 4 / script.interval
    for name in law.form.rates:
        for term, value in law.terms(name):
            powers = term.field_powers
            size = math.prod(script.scale(each) ** power for each, power in powers.items())
            size /= (
                script.scale(name) if name in powers else max(map(script.scale, powers), default=1)
            )
            wave = shortest / 4 if words.is_linear(term) else shortest
            fastest = max(fastest, abs(value) * size * wave**term.derivative_order)
    return script.interval / math.ceil(script.interval * fastest / _COURANT)


class _Printer:
    def __init__(self, script: Script, problem: Formulation) -> None:
        self._script, self._problem, self._disc = script, problem, disc_of(script.domain)
        self._axes = ("phi", "r") if self._disc else script.domain.axes
        self._used: set[tuple] = set()

    def bases(self) -> Iterator[str]:
        domain, disc = self._script.domain, self._disc
        nodes = [domain.even_nodes(axis, size) for axis, size in enumerate(self._script.shape)]
        sizes = mode_counts(Grid(domain, tuple(nodes)))
        yield f"coords = d3.{'Polar' if disc else 'Cartesian'}Coordinates({_quoted(self._axes)})"
        yield "dist = d3.Distributor(coords, dtype=np.float64)"
        if disc:
            options = f"radius={number(disc.radius)}, dealias=3 / 2, dtype=np.float64"
            yield f"disc = d3.DiskBasis(coords, shape={tuple(sizes)}, {options})"
            yield "bases = [disc]"
            return
        for axis, name in enumerate(self._axes):
            kind, size = "ChebyshevT", sizes[axis]
            if domain.periodic[axis]:
                kind, size = "RealFourier", len(nodes[axis]) + len(nodes[axis]) % 2
            bounds = ", ".join(map(number, domain.bounds[axis]))
            arguments = f'coords["{name}"], {size}, bounds=({bounds}), dealias=3 / 2'
            yield f"{name}basis = d3.{kind}({arguments})"
        yield f"bases = [{', '.join(name + 'basis' for name in self._axes)}]"

    def fields(self) -> Iterator[str]:
        inputs = {name: Variable(rank) for name, rank in self._problem.inputs.items()}
        for name, variable in (self._problem.unknowns | inputs).items():
            kept = [f"{a}basis" for i, a in enumerate(self._axes) if i not in variable.without]
            if not variable.without:
                bases = ", bases=bases"
            elif name in self._script.law.signals or not kept:
                bases = ""
            else:
                bases = ", bases=disc.edge" if self._disc else f", bases=({', '.join(kept)},)"
            own = self._script.names[name]
            kind = ("Field(", "VectorField(coords, ", "TensorField((coords, coords), ")
            yield f'{own} = dist.{kind[variable.rank]}name="{own}"{bases})'
        yield 't = dist.Field(name="t")'

    def helpers(self) -> Iterator[str]:
        """Only those that the equations use."""
        used, disc, axes = self._used, self._disc, self._script.domain.axes
        if disc and any(kind in ("unit", "place") for kind, *_ in used):
            yield "phi, r = dist.local_grids(disc)"
        for axis, name in enumerate(axes):
            along, across = (("cos", "-np.sin"), ("sin", "np.cos"))[axis % 2]
            if ("d", axis) in used:
                yield f'd{name} = lambda field: d3.Differentiate(field, coords["{name}"])'
            if ("unit", axis) in used and disc:
                yield f"e{name} = dist.VectorField(coords, bases=disc)"
                yield f'e{name}["g"][0], e{name}["g"][1] = {across}(phi), np.{along}(phi)'
            elif ("unit", axis) in used:
                yield f"e{name} = coords.unit_vector_fields(dist)[{axis}]"
            if ("place", axis) in used:
                values = f"dist.local_grids(*bases)[{axis}]"
                if disc:
                    values = f"{number((disc.x, disc.y)[axis])} + r * np.{along}(phi)"
                yield f"{name} = dist.Field(bases=bases)"
                yield f'{name}["g"] = {values}'
        if ("identity",) in used:
            bases = ", bases=disc.radial_basis" if disc else ""
            yield f"I = dist.TensorField((coords, coords){bases})"
            yield f'for axis in range({len(axes)}):\n    I["g"][axis, axis] = 1'
        if ("lift",) in used:
            yield "lift = lambda tau, basis, k, n: d3.Lift(tau, basis.derivative_basis(k), n)"

    def equations(self) -> Iterator[str]:
        problem, names = self._problem, self._script.names
        unknowns = packed([f"{names[name]}," for name in problem.unknowns], 4)
        if len(unknowns) == 1:
            yield f"problem = d3.IVP([{unknowns[0][:-1]}], time=t, namespace=locals())"
        else:
            yield (
                "\n    ".join(["problem = d3.IVP([", *unknowns])
                + "\n], time=t, namespace=locals())"
            )
        yield "# Linear terms stand on the left, where they are taken implicitly."
        for sides in problem.equations:
            yield self._equation(*sides)
        if problem.conditions or problem.polar:
            yield "# Constraints and boundary conditions"
        for sides in problem.conditions:
            yield self._equation(*sides)
        if problem.polar:
            yield "# A polar component has as many modes as its tensor, which Dedalus must be told."
        for sides in problem.polar:
            yield self._equation(*sides) + '["valid_modes"][:] = True'

    def run(self) -> Iterator[str]:
        script, law = self._script, self._script.law
        yield "# Each field with its mean and its size"
        yield "fields = ["
        for name, (mean, size) in script.starts().items():
            # A mean flow has no place in a disc, whose components are polar.
            mean = "0.0" if self._disc and law.space[name].rank else mean
            yield f"    ({script.names[name]}, {mean}, {size}),"
        yield "]"
        ones = ", ".join(["None"] * len(self._axes))
        yield _START.format(ones=ones)
        for name in law.state_fields:
            if law.space[name].rank == 2:
                own, dimensions = script.names[name], script.domain.dimensions
                yield f'{own}["g"] = ({own}["g"] + {own}["g"].swapaxes(0, 1)) / 2'
                diagonal = f"np.diag_indices({dimensions})"
                yield f'{own}["g"][{diagonal}] -= np.trace({own}["g"]) / {dimensions}'
        signals = ""
        for name, signal in law.signals.items():
            table = f"{list(signal.time)}, {list(signal.value)}"
            signals += f'        {script.names[name]}["g"] = np.interp(solver.sim_time, {table})\n'
        grids = ", ".join(f"{name}=grids[{axis}].ravel()" for axis, name in enumerate(self._axes))
        whole = "disc.global_grids(dist, (1, 1))"
        if not self._disc:
            whole = "[basis.global_grid(dist, 1) for basis in bases]"
        yield _LOOP.format(signals=signals, whole=whole, grids=grids)

    def _equation(self, left: Node, right: Node) -> str:
        first, *rest = self._parts(right)
        lines = packed([*self._parts(left), f"= {first}", *rest], 6)
        if len(lines) == 1 and len(lines[0]) < 76:
            return f'problem.add_equation("{lines[0]}")'
        lines = [*packed(self._parts(left), 6), *packed([f"= {first}", *rest], 6)]
        body = [f'    "{" " * bool(index)}{line}"' for index, line in enumerate(lines)]
        return "\n".join(["problem.add_equation(", *body, ")"])

    def _parts(self, node: Node) -> list[str]:
        terms = node[1:] if isinstance(node, tuple) and node[0] == "+" else [node]
        return joined([self._text(term, 1) for term in terms])

    def _text(self, node: Node, least: int = 0) -> str:
        """In brackets if it binds less tightly than `least`."""
        if not isinstance(node, tuple):
            return f"({number(node)})" if node < 0 and least > 1 else number(node)
        kind, *rest = node
        if kind in _BINDING:
            binding = _BINDING[kind]
            first = self._text(rest[0], binding + (kind == "**"))
            text = kind.join([first, *(self._text(each, binding + 1) for each in rest[1:])])
            text = " ".join(self._parts(node)) if kind == "+" else text
            text = "-" + text[3:] if text.startswith("-1*") else text
            return f"({text})" if binding < least else text
        if kind == "field":
            return self._script.names[rest[0]]
        if kind in ("unit", "place", "identity", "time"):
            self._used.add(node)
            symbol = {"identity": "I", "time": "t"}.get(kind)
            return symbol or ("e" if kind == "unit" else "") + AXES[rest[0]]
        if kind == "d":
            self._used.add((kind, rest[1]))
            return f"d{AXES[rest[1]]}({self._text(rest[0])})"
        if kind == "at":
            return f"{self._text(rest[0], 4)}({self._axes[rest[1]]}={float(rest[2])!r})"
        if kind == "lift":
            self._used.add((kind,))
            basis = "disc" if self._disc else f"{AXES[rest[1]]}basis"
            return f"lift({self._text(rest[0])}, {basis}, {rest[2]}, {rest[3]})"
        return f"{kind}({', '.join(map(self._text, rest))})"


def _quoted(names: tuple[str, ...]) -> str:
    return ", ".join(f'"{name}"' for name in names)


_START = """\
given = np.load(sys.argv[1]) if len(sys.argv) > 1 else {{}}
for index, (field, mean, size) in enumerate(fields):
    if field.name in given:
        field.load_from_global_grid_data(given[field.name])
    else:
        field.fill_random("g", seed=index)
        field.low_pass_filter(scales=0.5)
        field["g"] = np.array(mean)[..., {ones}] + NOISE * size * field["g"]\
"""
_LOOP = """
time = np.linspace(0, DURATION, round(DURATION / INTERVAL) + 1)
steps = max(round(time[1] / STEP), 1)
frames = {{field.name: [] for field, _, _ in fields}}
for frame in range(len(time)):
    for _ in range(steps if frame else 0):
{signals}        solver.step(time[1] / steps)
    for field, _, _ in fields:
        field.change_scales(1)
        frames[field.name].append(field.allgather_data("g").copy())
    if dist.comm.rank == 0:
        print(f"t = {{time[frame]:g}}", flush=True)

grids = {whole}
if dist.comm.rank == 0:
    frames.update(time=time, {grids})
    np.savez(Path(__file__).with_suffix(".npz"), **frames)\
"""
