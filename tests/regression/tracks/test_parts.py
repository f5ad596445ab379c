"""The mesh against pair sums, the moments against quadrature, and errors against scatter."""

import itertools

import numpy as np
import pytest
from pytest import approx

from benchmarks.walkers import neighbours
from hydrodask.domain import Domain
from hydrodask.regression.forms.tracks.effects import Effect
from hydrodask.regression.forms.tracks.hierarchy import Hierarchy
from hydrodask.regression.forms.tracks.neighbours import Mesh
from hydrodask.regression.forms.tracks.tally import Tally, covariance, error
from hydrodask.terms.expansion import expand
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space


def seen(mesh, x):
    frame, ones = np.zeros(x.shape[1], np.int32), np.ones((1, x.shape[1]))
    grids = mesh.spread(x, frame, ones, 1)
    density = mesh.at(grids, x, frame, ones)
    return density[0], mesh.slope_at(grids, x, frame, density)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_mesh_gives_the_sum_over_pairs(dimensions):
    x = np.random.default_rng(0).normal(0, 1.5, (dimensions, 400)) % 8
    mesh = Mesh(Domain(((0, 8),) * dimensions, ("periodic",) * dimensions), 0.7)
    for ours, exact in zip(seen(mesh, x), neighbours(x, 8, 0.7), strict=True):
        assert np.std(ours - exact) < 0.1 * np.std(exact)
        assert np.sum(ours * exact) == approx(np.sum(exact**2), rel=0.03)


def test_a_particle_does_not_see_itself_or_the_edge_of_the_view():
    mesh = Mesh(Domain(((-1.3, 4.1), (2, 5)), ("open", "open")), 0.4)
    for field in seen(mesh, np.array([[-1.21], [3.37]])):
        assert field == approx(0, abs=1e-5)
    lattice = np.meshgrid(np.arange(-1.275, 4.1, 0.05), np.arange(2.025, 5, 0.05))
    assert seen(mesh, np.reshape(lattice, (2, -1)))[0] == approx(400, rel=0.04)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("base", ["polarity", "nematic"])
def test_turning_changes_the_moments_as_quadrature_says(d, base):
    angle = 2 * np.pi * np.arange(16) / 16
    z, weight = np.polynomial.legendre.leggauss(8) if d == 3 else (np.zeros(1), np.full(1, 2.0))
    ring = np.sqrt(1 - z**2)[:, None]
    n = np.array([ring * np.cos(angle), ring * np.sin(angle), z[:, None] + 0 * angle])[:d]
    n, weight = n.reshape(d, -1), np.repeat(weight / 32, 16)
    rng = np.random.default_rng(0)
    p, q = rng.standard_normal(d), rng.standard_normal((d, d))
    q = q + q.T - 2 * np.trace(q) * np.eye(d) / d
    weight = weight * (3.0 + d * p @ n + (d + 2) / 2 * np.einsum("ia,ij,ja->a", n, q, n))
    pull = np.broadcast_to(p[:, None], n.shape) if base == "polarity" else q @ n
    turn = pull - n * np.sum(n * pull, axis=0)
    half = d * (weight * turn) @ n.T
    expected = {"p": turn @ weight, "Q": half + half.T}

    values = {"rho": np.array(3.0), "p": p, "Q": q}
    space = Space.from_ranks(d, {"rho": 0, "p": 1, "Q": 2})
    terms = Hierarchy(d, ("",), ("rho", "p", "Q")).carry({"turn": {Effect(base): 1.0}})
    found = {name: np.zeros_like(each) for name, each in expected.items()}
    for part, rate in terms.items():
        for index, polynomial in expand(
            parse(part.text.replace("#", part.own), space), space
        ).items():
            for monomial, factor in polynomial.items():
                jets = [values[jet.field][jet.component] for jet in monomial]
                found[part.field][index] += rate * factor * np.prod(jets)
    for name in expected:
        assert found[name] == approx(expected[name])


@pytest.mark.parametrize("shared_by", ["nothing", "block", "group"])
def test_intervals_hold_the_truth_whatever_the_noise_is_shared_by(shared_by):
    rng = np.random.default_rng(0)
    block, group = np.array(list(itertools.product(range(24), range(16)))).T
    label = {"nothing": np.arange(len(block)), "block": block, "group": group}[shared_by]
    held = []
    for _ in range(150):
        values = np.array([np.ones(len(block)), rng.standard_normal(len(block))[label]])
        draws = Tally.of(values, block, group).jackknife(lambda sums: sums[:, 1:] / sums[:, :1])
        held.append(abs(draws[0, 0]) < 1.96 * error(draws)[0])
    assert 0.9 <= np.mean(held) < 1
    assert covariance(draws)[0, 0] == approx(error(draws)[0] ** 2)
