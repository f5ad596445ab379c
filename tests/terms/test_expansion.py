"""Expansions against SymPy's derivatives of explicit fields."""

import ast
import itertools
from functools import reduce

import numpy as np
import pytest
import sympy

from hydrodask.terms.expansion import Jet, by_parts, combine, differentiate, expand
from hydrodask.terms.library import Library
from hydrodask.terms.parser import parse
from hydrodask.terms.program import Program
from hydrodask.terms.space import Space


class Calculus:
    """Vector calculus on arrays of random SymPy polynomials, read straight from a term's text."""

    def __init__(self, space):
        self.d = d = space.dimensions
        self.ring, *self.axes = sympy.ring(list("xyz"[:d]), sympy.QQ)
        self.random = np.random.default_rng(d)
        self.values = {f"e{'xyz'[i]}": np.eye(d, dtype=object)[i] for i in range(d)}
        for spec in space.fields:
            value = np.empty((d,) * spec.rank, dtype=object)
            for index in np.ndindex(value.shape):
                value[index] = self.polynomial()
            self.values[spec.name] = self.traceless(value) if spec.rank == 2 else value

    def polynomial(self):
        powers = [p for p in itertools.product(range(5), repeat=self.d) if sum(p) <= 6 - self.d]
        return self.ring({p: sympy.QQ(int(self.random.integers(1, 30)), 7) for p in powers})

    def read(self, node):
        if isinstance(node, str):
            return np.asarray(self.read(ast.parse(node.replace("^", "**")).body[0].value))
        if isinstance(node, ast.Name):
            return self.values[node.id]
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.BinOp):
            left, right = (np.asarray(self.read(each), object) for each in (node.left, node.right))
            return left**right if isinstance(node.op, ast.Pow) else left * right
        return getattr(self, node.func.id)(*map(self.read, node.args))

    def partial(self, a, axis):
        return np.frompyfunc(lambda f: self.ring(f).diff(self.axes[axis]), 1, 1)(self.array(a))

    def array(self, *parts):
        if len(parts) == 1 and isinstance(parts[0], np.ndarray):
            return parts[0]
        shape = getattr(parts[0], "shape", ())
        result = np.empty((len(parts), *shape), dtype=object)
        for i, part in enumerate(parts):
            result[i] = part[()] if isinstance(part, np.ndarray) else part
        return result if len(parts) > 1 else result.reshape(shape)

    def dx(self, a):
        return self.partial(a, 0)

    def dy(self, a):
        return self.partial(a, 1)

    def grad(self, a):
        return self.array(*(self.partial(a, i) for i in range(self.d)))

    def div(self, a):
        return sum(self.partial(a[i], i) for i in range(self.d))

    def lap(self, a):
        return sum(self.partial(self.partial(a, i), i) for i in range(self.d))

    def advect(self, a, b):
        return np.tensordot(a, self.grad(b), 1)

    def perp(self, a):
        return self.array(-a[1], a[0])

    def curl(self, a):
        g = self.grad(a)
        return self.antisymmetric(lambda i, j: g[i, j])

    def cross(self, a, b):
        outer = np.multiply.outer(a, b)
        return self.antisymmetric(lambda i, j: outer[i, j])

    def antisymmetric(self, entry):
        pairs = [(0, 1)] if self.d == 2 else [(1, 2), (2, 0), (0, 1)]
        return self.array(*(entry(i, j) - entry(j, i) for i, j in pairs))

    def dot(self, a, b):
        return np.tensordot(a, b, 1)

    def ddot(self, a, b):
        return np.tensordot(a, b, 2)

    def outer(self, a, b):
        return np.multiply.outer(a, b)

    def transpose(self, a):
        return a.T

    def traceless(self, a):
        result = (a + a.T) * sympy.QQ(1, 2)
        for i in range(self.d):
            result[i, i] -= np.trace(a) * sympy.QQ(1, self.d)
        return result

    def at(self, polynomial, points):
        return [float(self.ring(polynomial)(*point)) for point in points]


def check_against_sympy(terms, space):
    calculus = Calculus(space)
    points = [[sympy.QQ(n + 2 * axis, 5) - 1 for axis in range(space.dimensions)] for n in (1, 4)]
    for term in terms:
        polynomials = expand(term, space)
        program = Program.compile(polynomials.values())
        jets = []
        for jet in program.jets:
            axes = [axis for axis, n in enumerate(jet.orders) for _ in range(n)]
            value = reduce(calculus.partial, axes, calculus.values[jet.field][jet.component])
            jets.append(calculus.at(value, points))
        exact = calculus.array(calculus.read(ast.parse(str(term).replace("^", "**")).body[0].value))
        expected = np.array([calculus.at(exact[index], points) for index in polynomials])
        assert np.abs(expected).max() > 0, term
        np.testing.assert_allclose(
            program.run(np.reshape(jets, (-1, len(points)))),
            expected,
            atol=1e-11 * np.abs(expected).max(),
            rtol=0,
            err_msg=str(term),
        )


@pytest.mark.parametrize("name", ["chiral", "rollers", "fish"])
def test_every_preset_term_matches_a_symbolic_derivative(name):
    library = Library.preset(name)
    check_against_sympy(itertools.chain(*library.equations.values()), library.space)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_tensor_operators_match_symbolic_derivatives(dimensions):
    space = Space.from_ranks(dimensions, {"rho": 0, "p": 1, "v": 1, "Q": 2})
    texts = (
        "1 Q div(Q) div(grad(p)) div(outer(p,v)) dot(Q,p) dot(grad(p),v) dot(v,grad(p)) curl(p) "
        "curl(Q) cross(p,v) cross(p,Q) ddot(grad(p),grad(v)) ddot(grad(Q),Q) advect(p,Q) "
        "traceless(dot(Q,transpose(grad(p)))) rho*dx(dy(rho^2)) dot(ey,p)*ex"
    )
    check_against_sympy([parse(text, space) for text in texts.split()], space)


def test_index_notation_agrees_with_vector_notation():
    space = Space.from_ranks(3, {"p": 1, "Q": 2})
    for indexed, plain in [
        ("contract('ijk,jk->i',epsilon(),grad(p))", "curl(p)"),
        ("contract('ij,ijk->k',delta(),grad(Q))", "div(Q)"),
    ]:
        assert expand(parse(indexed, space), space) == expand(parse(plain, space), space)


def test_by_parts_on_a_line():
    space = Space.from_ranks(1, {"u": 0})
    u, slope = Jet("u", (), (0,)), Jet("u", (), (1,))

    def parts(text):
        return by_parts(expand(parse(text, space), space)[()], 1)

    assert parts("1") == {(0,): {(): 1}}
    assert parts("u*dx(u)") == {(1,): {(u, u): 0.5}}
    assert parts("dx(dx(dx(u^3)))") == {(3,): {(u, u, u): 1}}
    assert parts("u*dx(dx(u))") == {(0,): {(slope, slope): -1}, (2,): {(u, u): 0.5}}


@pytest.mark.parametrize("dimensions", [2, 3])
def test_by_parts_loses_nothing_and_finds_every_divergence(dimensions):
    library = Library.default({"rho": 0, "p": 1, "Q": 2}, dimensions=dimensions, chiral=True)
    for field, terms in library.equations.items():
        for term in terms:
            polynomial = next(each for each in expand(term, library.space).values() if each)
            parts = by_parts(polynomial)
            rebuilt = [
                (1, reduce(differentiate, np.repeat(range(dimensions), orders), value))
                for orders, value in parts.items()
            ]
            assert combine([*rebuilt, (-1, polynomial)]) == {}, term
            if field == "rho":
                assert (0,) * dimensions not in parts, term
            if term.degree == 1:
                assert not any(any(jet.orders) for each in parts.values() for (jet,) in each)
