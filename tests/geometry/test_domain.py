import copy
import json

import numpy as np
import pytest

from hydrodask.domain import Domain, parse_boundary
from hydrodask.errors import InputError
from hydrodask.geometry.arenas import Disc, parse_arena
from hydrodask.geometry.parity import mirrored_component, parities
from hydrodask.geometry.sides import parse_side

BOX = ((-1.3, 4.1), (2.0, 5.0))
OBSTACLE = "POLYGON ((-1.3 2, 4.1 2, 4.1 5, -1.3 5, -1.3 2), (1 3, 2 3, 2 4, 1 4, 1 3))"


def domain(boundary):
    return Domain(BOX, parse_boundary(boundary, 2))


def test_each_side_has_its_own_condition():
    channel = domain("Value:rho=1.50:p.x=-2/flux:0.25, wall/wall")
    assert channel.boundaries == ("value:rho=1.5:p.x=-2/flux:0.25", "wall")
    inlet, outlet = channel.side(0, 0), channel.side(0, 1)
    assert [inlet.value("rho"), inlet.value("p", (0,)), inlet.value("p", (1,))] == [1.5, -2, None]
    assert (inlet.flux("rho"), outlet.value("rho"), outlet.flux("any")) == (None, None, 0.25)
    assert (channel.cut, channel.mirrored) == ((True, False), (False, True))
    assert not (channel.is_closed or channel.has_open_side or channel.is_plain)
    assert domain("open,wall/open").without_open_sides() == domain("periodic,wall")


@pytest.mark.parametrize(
    "text",
    ["periodic/wall", "wall/wall/wall", "value", "value:u=nan", "flux:u=1:u=2", "wall:1", "",
     "value:a b=1", "wall,wall,wall"],
)  # fmt: skip
def test_bad_sides_are_refused(text):
    with pytest.raises(InputError, match="Write"):
        domain(text)


@pytest.mark.parametrize(
    "text",
    ["disc:1,2", "disc:0,0,-1", "disc:0,0,inf", "POINT (1 2)", "POLYGON EMPTY", "circle",
     "POLYGON ((0 0, 1 1, 1 0, 0 1, 0 0))", "POLYGON ((0 0, 1 nan, 1 0, 0 0))",
     "CURVEPOLYGON (CIRCULARSTRING (0 0, 2 0, 0 0))"],
)  # fmt: skip
def test_bad_outlines_are_refused(text):
    with pytest.raises(InputError, match="--arena"):
        parse_arena(text)


@pytest.mark.parametrize("text", ["disc:1.1,3.5,1.5", OBSTACLE])
def test_a_domain_survives_json_and_copying(text):
    given = domain("periodic,wall").with_arena(parse_arena(text), parse_side("value:u=0.1"))
    given.inside([np.arange(3.0)] * 2)
    assert Domain.from_attrs(json.loads(json.dumps(given.to_attrs()))) == given
    assert copy.deepcopy(given) == given


def test_a_note_called_arena_is_no_arena():
    assert Domain.from_attrs({"box": BOX, "arena": "petri dish"}) == domain("open")


def test_only_sides_that_the_arena_reaches_keep_their_condition():
    assert domain("open").with_arena(Disc(1, 3.5, 1.5)).is_closed
    channel = domain("periodic,wall/open").with_arena(parse_arena(OBSTACLE))
    assert channel.boundaries == ("periodic", "wall/open")
    x, y = np.array([-1.3, 0.0, 1.25, 2.3]), np.array([2.0, 3.5, 3.5, 4.4])
    np.testing.assert_allclose(channel.arena.distance(x, y), [np.hypot(2.3, 1), 1, -0.25, 0.5])
    np.testing.assert_allclose(channel.arena.normal(x, y).T[1:], [[1, 0], [1, 0], [-0.6, -0.8]])


@pytest.mark.parametrize(
    ("text", "area"), [("disc:1,3.5,1.2", np.pi * 1.44), (OBSTACLE, 5.4 * 3 - 1)]
)
def test_cut_cells_add_up_to_the_area(text, area):
    region = domain("periodic,open").with_arena(parse_arena(text))
    volumes = region.cell_volumes([region.nodes(0, 23), region.nodes(1, 17)])
    assert volumes.sum() == pytest.approx(area, rel=1e-4)
    assert region.inner_volume == pytest.approx(area, rel=1e-4)


def test_a_slanted_mirror_agrees_with_the_reflection_matrix():
    normal, tensor = np.array([0.6, 0.8]), np.array([[1.0, 2.0], [3.0, 5.0]])
    reflection = np.eye(2) - 2 * np.outer(normal, normal)
    image = sum(w * tensor[source] for source, w in mirrored_component((0, 1), normal).items())
    assert image == pytest.approx((reflection @ tensor @ reflection.T)[0, 1])
    assert parities((0, 1), 3) == (-1, -1, 1)
    assert parities((), 2, pseudo=True) == (-1, -1)
