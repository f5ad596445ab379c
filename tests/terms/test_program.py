import pickle

import numba
import numpy as np
import pytest

from hydrodask.terms.expansion import Jet
from hydrodask.terms.program import Program, evaluate

JETS = [Jet("u", (), (order,)) for order in range(5)]


def random_polynomials(random):
    def monomial():
        return tuple(sorted(JETS[i] for i in random.integers(5, size=random.integers(6))))

    return [{monomial(): random.normal() for _ in range(size)} for size in (0, 1, 2, 7, 30)]


@pytest.mark.parametrize("points", [0, 1, 255, 256, 257, 1000])
def test_a_program_equals_the_plain_sum_of_products(points):
    random = np.random.default_rng(points)
    polynomials = random_polynomials(random)
    program = pickle.loads(pickle.dumps(Program.compile(polynomials)))  # noqa: S301
    values = random.normal(size=(len(program.jets), points))
    expected = np.zeros((len(polynomials), points))
    for row, polynomial in zip(expected, polynomials, strict=True):
        for monomial, weight in polynomial.items():
            row += weight * values[[program.jets.index(jet) for jet in monomial]].prod(axis=0)
    np.testing.assert_allclose(program.run(values), expected, rtol=1e-11, atol=1e-12)


def test_a_masked_value_spoils_only_what_uses_it():
    program = Program.compile([{(JETS[0],): 2.0}, {(JETS[0], JETS[1]): 1.0}])
    values = np.ones((2, 100))
    values[1, 40] = np.nan
    assert np.argwhere(np.isnan(program.run(values))).tolist() == [[1, 40]]


def test_other_compiled_code_can_run_a_program():
    @numba.njit
    def twice(code, values, out):
        products, pairs, coefficients, starts = code
        evaluate(products, pairs, coefficients, starts, values, out)
        evaluate(products, pairs, coefficients, starts, out.copy(), out)

    out = np.empty((1, 3))
    twice(Program.compile([{(JETS[0], JETS[0]): 1.0}]).code, np.array([[1.0, 2.0, 3.0]]), out)
    assert out.tolist() == [[1, 16, 81]]


def test_wrong_shapes_never_reach_the_kernel():
    program = Program.compile([{(JETS[0], JETS[1]): 1.0}])
    with pytest.raises(ValueError, match="2 jets"):
        program.run(np.ones((1, 5)))
    with pytest.raises(ValueError, match="output"):
        program.run(np.ones((2, 5)), out=np.ones((1, 4)))
