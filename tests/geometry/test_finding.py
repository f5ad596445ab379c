import numpy as np
import pytest
import shapely

from hydrodask.domain import Domain
from hydrodask.geometry.arenas import Disc
from hydrodask.geometry.finding import find_arena, find_masked_arena

DOMAIN = Domain(((-3.0, 9.0), (1.0, 11.0)), ("open", "open"))
BOX, DISC = shapely.box(-3, 1, 9, 11), Disc(2.5, 6.0, 4.5).shape
WALLED = {
    "disc": DISC,
    "ring": DISC - Disc(2.5, 6.0, 3.0).shape,
    "obstacles": BOX - Disc(0.0, 6.0, 1.0).shape - shapely.box(4, 3, 6, 8),
    "bend": BOX - shapely.box(3, 6, 9, 11),
    "triangle": shapely.Polygon([(-2, 2), (8, 1.5), (1, 10)]),
}


def frames_of(density, particles=3000, frames=24, seed=0):
    """`density(x, y, t)` is at most one, and t runs from 0 to 1."""
    random, result = np.random.default_rng(seed), []
    for t in np.linspace(0, 1, frames):
        points = random.uniform((-3, 1), (9, 11), (particles, 2))
        result.append(points[random.random(particles) < density(*points.T, t)])
    return result


def radius(x, y):
    return np.hypot(x - 2.5, y - 6)


@pytest.mark.parametrize("name", WALLED)
def test_walls_are_found_despite_a_gradient_and_false_detections(name):
    shape = WALLED[name]
    frames = frames_of(lambda x, y, t: shapely.contains_xy(shape, x, y) * y / 11 + 1e-4, 10_000)
    arena = find_arena(frames, DOMAIN)
    assert (arena.shape ^ shape).area < 0.04 * shape.area
    assert len(arena.rings) == 1 + len(shape.interiors)
    assert isinstance(arena, Disc) == (name == "disc")


def test_a_few_dozen_particles_show_their_dish_in_time():
    arena = find_arena(frames_of(lambda x, y, t: radius(x, y) < 4.5, 80, 400), DOMAIN)
    assert (arena.x, arena.y, arena.radius) == pytest.approx((2.5, 6, 4.5), abs=0.05)


@pytest.mark.parametrize("particles", [300, 10_000])
@pytest.mark.parametrize(
    "density",
    [
        lambda x, y, t: 1,
        lambda x, y, t: np.exp(-(radius(x, y) ** 2) / 3),
        lambda x, y, t: np.exp(-2 * radius(x, y)),
        lambda x, y, t: 1 - radius(x, y) ** 2 / 16,
        lambda x, y, t: np.exp(1 - y),
        lambda x, y, t: radius(x, y) < 3 + 1.5 * t,
        lambda x, y, t: (radius(x, y) < 3) | (t == 0),
        lambda x, y, t: np.abs(x - 3) > 2 - 1.5 * t,
        lambda x, y, t: 1 - 0.97 * (radius(x, y) < 3),
    ],
    ids=["tank", "cloud", "tail", "soft", "sediment", "colony", "collapse", "wound", "thin"],
)
def test_no_wall_is_seen_where_there_is_none(density, particles):
    assert find_arena(frames_of(density, particles), DOMAIN) is None


def test_the_gaps_between_particles_at_rest_are_no_holes():
    assert find_arena(frames_of(lambda x, y, t: 1, 400, 1) * 200, DOMAIN) is None


@pytest.mark.parametrize("name", WALLED)
def test_an_outline_of_pixels_holds_no_masked_node_but_ignores_dropouts(name):
    nodes = [DOMAIN.even_nodes(0, 60), DOMAIN.nodes(1, 70)]
    known = shapely.contains_xy(WALLED[name], nodes[0][:, None], nodes[1])
    dropouts = np.zeros_like(known)
    dropouts[::7, ::9] = True
    dropouts &= shapely.contains_xy(WALLED[name].buffer(-0.7), nodes[0][:, None], nodes[1])
    arena = find_masked_arena(known & ~dropouts, nodes, DOMAIN)
    inside = DOMAIN.with_arena(arena).inside(nodes)
    assert not (inside & ~known).any()
    assert inside.sum() > 0.96 * known.sum()
    assert isinstance(arena, Disc) == (name == "disc")
    assert find_masked_arena(~dropouts, nodes, DOMAIN) is None


@pytest.mark.parametrize("motion", ["orbits", "cages"])
@pytest.mark.parametrize("obstacle", [False, True])
def test_the_gaps_between_particles_that_stay_in_place_are_no_obstacles(motion, obstacle):
    random = np.random.default_rng(0)
    centres = random.uniform((-3, 1), (9, 11), (1000, 2))
    phases = random.uniform(0, 7, 1000) + np.outer(np.arange(200), random.uniform(0.1, 0.3, 1000))
    moves = 0.3 * np.stack([np.cos(phases), np.sin(phases)], axis=-1)
    if motion == "cages":
        moves = 0.1 * random.standard_normal(moves.shape)
    frames = [each[radius(*each.T) > 2.5 * obstacle] for each in centres + moves]
    arena = find_arena(frames, DOMAIN)
    if obstacle:
        assert BOX.area - arena.shape.area == pytest.approx(np.pi * 2.5**2, rel=0.25)
    else:
        assert arena is None
