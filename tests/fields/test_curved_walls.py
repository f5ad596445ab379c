import numpy as np
import pytest

from hydrodask.domain import Domain, parse_boundary
from hydrodask.fields.kernel import Kernel
from hydrodask.fields.resampling import fill_masked
from hydrodask.geometry.arenas import Disc, Polygon, parse_arena
from hydrodask.geometry.sides import parse_side

BOX = ((-4.3, 6.1), (-2.0, 8.0))
DISC = Disc(0.7, 3.0, 5.0)
RING = Polygon.of(DISC.shape.difference(Disc(1.2, 3.0, 1.5).shape))
CHANNEL = parse_arena("POLYGON ((-4.3 -2, 6.1 -2, 6.1 8, -4.3 8, -4.3 -2), (0 2, 2 2, 1 4, 0 2))")
SIGMA = 0.5


def kernel_of(arena, boundary="open", rim="wall", box=BOX):
    domain = Domain(box, parse_boundary(boundary, len(box)))
    return Kernel(domain.with_arena(arena, parse_side(rim)) if arena else domain, SIGMA)


def summed(kernel, points, weights=None):
    """The field of each component, from its weight at each particle."""
    weights = weights or {(): np.ones(len(points[0]))}
    grids = kernel.blank(1, len(weights))
    cells = kernel.locate(list(np.array(points, float)))
    kernel.deposit(
        cells, np.array(list(weights.values()), float), np.array([0, len(points[0])]), grids
    )
    fields = kernel.smooth_tensor(dict(zip(weights, grids.swapaxes(0, 1), strict=True)))
    return {key: values[0] for key, values in fields.items()}


def lattice(kernel, step=0.04):
    nodes = [np.arange(lower + step / 2, upper, step) for lower, upper in BOX]
    inside = kernel.domain.inside(nodes)
    return [each[inside] for each in np.meshgrid(*nodes, indexing="ij")], step**-2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arena", "boundary", "rim"),
    [(DISC, "open", "wall"), (DISC, "open", "open"), (RING, "open", "wall"),
     (CHANNEL, "periodic,wall", "wall"), (CHANNEL, "open,wall/open", "wall"),
     (None, "wall/open", "wall")],
)  # fmt: skip
def test_a_uniform_density_stays_uniform_up_to_the_outline(arena, boundary, rim):
    kernel = kernel_of(arena, boundary, rim)
    points, density = lattice(kernel, 0.08)
    rho, inside = summed(kernel, points)[()], kernel.domain.inside(kernel.nodes)
    np.testing.assert_allclose(rho[inside], density, rtol=0.05)
    assert np.isnan(rho[~inside]).all()


@pytest.mark.parametrize("radius", [5.0, 5.2, 4.6, 2.0])
def test_particles_piled_on_a_curved_wall_keep_their_mass(radius):
    kernel, angle = kernel_of(DISC), np.linspace(0, 2 * np.pi, 400, endpoint=False)
    rho = summed(kernel, [0.7 + radius * np.cos(angle), 3 + radius * np.sin(angle)])[()]
    mass = np.sum(fill_masked(rho) * kernel.domain.cell_volumes(kernel.nodes))
    assert mass == pytest.approx(400, rel=0.005)


def test_a_slanted_wall_mirrors_as_an_upright_one_does():
    kernel = kernel_of(parse_arena("POLYGON ((-20 -20, 30 -20, 20 -14, -20 16, -20 -20))"))
    normal, place, heading = np.array([0.6, 0.8]), np.array([-0.3, 0.8]), np.array([1.0, 0.3])
    reflection = np.eye(2) - 2 * np.outer(normal, normal)
    image = place + 2 * (0.8 - place @ normal) * normal
    p = summed(kernel, place[:, None], {(i,): heading[i : i + 1] for i in (0, 1)})
    grid = np.stack(np.meshgrid(*kernel.nodes, indexing="ij"), axis=-1)
    own, mirrored = (
        kernel.peak * np.exp(-((grid - x) ** 2).sum(-1) / (2 * SIGMA**2)) for x in (place, image)
    )
    inside = kernel.domain.inside(kernel.nodes)
    for i in (0, 1):
        expected = heading[i] * own + (reflection @ heading)[i] * mirrored
        np.testing.assert_allclose(p[i,][inside], expected[inside], atol=0.01 * kernel.peak)


def test_an_arena_in_three_dimensions_is_a_prism():
    flat, deep = kernel_of(DISC), kernel_of(DISC, "open,open,periodic", box=(*BOX, (0, 2)))
    weights = {(0,): [1.0], (1,): [2.0]}
    plane = summed(flat, [[4.0], [6.5]], weights)
    space = summed(deep, [[4.0], [6.5], [1.0]], {**weights, (2,): [3.0]})
    np.testing.assert_allclose(2 * space[0,].mean(axis=-1), plane[0,], atol=1e-6)
    np.testing.assert_allclose(
        2 * space[2,].mean(axis=-1), 3 * summed(flat, [[4.0], [6.5]])[()], atol=1e-6
    )


def test_particles_far_outside_are_left_out():
    cells = kernel_of(DISC).locate([np.array([0.0, -4.0]), np.array([3.0, -1.8])])
    assert (cells.min(axis=0) < 0).tolist() == [False, True]
