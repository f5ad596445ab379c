import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.fields.confinement import confine
from hydrodask.geometry.drawing import draw_outline
from tests.fields.test_masks import drifting, gridded

BOX = [0, 8, 0, 6]


def walkers(keep, closed=True, particles=600, frames=40):
    """Random walks in the box. They stay where `keep` holds, or else are only seen there."""
    random, tables = np.random.default_rng(0), []
    points = random.uniform(0, (8, 6), (particles, 2))
    points = points[keep(*points.T)] if closed else points
    for frame in range(frames):
        moved = points + random.normal(0, 0.3, points.shape)
        allowed = ((moved > 0) & (moved < (8, 6))).all(axis=1) & (keep(*moved.T) | (not closed))
        points = np.where(allowed[:, None], moved, points)
        table = pd.DataFrame(
            {"frame": frame, "id": range(len(points)), "x": points[:, 0], "y": points[:, 1]}
        )
        tables.append(table[keep(*points.T)])
    return hd.read(pd.concat(tables))


def in_dish(x, y):
    return np.hypot(x - 4, y - 3) < 2.8


@pytest.fixture(scope="module")
def bend():
    return walkers(lambda x, y: (x < 4) | (y < 3))


def domain_of(particles, arena, **options):
    return Domain.from_attrs(hd.coarse_grain(particles, arena=arena, fields="rho", **options).attrs)


@pytest.mark.parametrize("closed", [True, False])
def test_a_dish_is_told_from_a_round_view(closed):
    domain = domain_of(walkers(in_dish, closed), "auto")
    assert domain.arena.radius == pytest.approx(2.8, abs=0.02)
    assert domain.rim.is_wall == domain.is_closed == closed
    axes = Figure().subplots()
    draw_outline(axes, domain)
    assert np.allclose(np.hypot(*(axes.lines[0].get_xydata() - (4, 3)).T), 2.8, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "wkt", "png"])
def test_an_outline_from_the_data_a_polygon_or_a_mask(bend, tmp_path, kind):
    arena = "auto" if kind == "auto" else tmp_path / f"bend.{kind}"
    if kind == "wkt":
        arena.write_text("\ufeffPOLYGON((0 0, 8 0, 8 3, 4 3,\r\n4 6, 0 6))\r\n")
    elif kind == "png":
        picture = np.full((60, 80), 255, np.uint8)
        picture[:30, 40:] = 0
        Image.fromarray(picture).save(arena)
    fields = hd.coarse_grain(bend, arena=arena, box=BOX, sigma=0.4, fields="rho")
    domain, rho = Domain.from_attrs(fields.attrs), fields.rho[-1].compute()
    assert domain.is_closed
    assert domain.inner_volume == pytest.approx(36, rel=0.02)
    assert rho.sel(x=6, y=5, method="nearest").isnull()
    assert float(rho.mean()) * 36 == pytest.approx(int(bend["count"][-1]), rel=0.02)


def test_an_outline_that_leaves_out_particles_is_refused_unless_it_is_open(bend):
    with pytest.raises(hd.InputError, match=r"(?s)[\d,]+ of [\d,]+ sampled .*hydrodask look"):
        domain_of(bend, "disc:2,2,2")
    assert domain_of(bend, "disc:2,2,2", boundary="open").bounds == ((0, 4), (0, 4))


@pytest.mark.parametrize(
    ("picture", "message"),
    [
        (np.zeros((60, 80), np.uint8), "of its 4,800 pixels, 0 are bright"),
        (np.ones((60, 50), np.uint8), "50 × 60 pixels"),
        (b"not a picture", "no readable image"),
        (None, "there is no file"),
    ],
)
def test_bad_masks(bend, tmp_path, picture, message):
    if isinstance(picture, bytes):
        (tmp_path / "mask.png").write_bytes(picture)
    elif picture is not None:
        Image.fromarray(picture).save(tmp_path / "mask.png")
    with pytest.raises(hd.InputError, match=message):
        domain_of(bend, tmp_path / "mask.png", box=BOX)
    with pytest.raises(hd.InputError, match=message):
        confine(gridded(drifting, 8, frames=2), tmp_path / "mask.png")


def test_an_arena_beside_the_data(bend):
    with pytest.raises(hd.InputError, match="outside the box"):
        domain_of(bend, "disc:100,100,1", box=BOX)
    with pytest.raises(hd.InputError, match="none of the grid's 64 nodes"):
        confine(gridded(drifting, 8, frames=2), "disc:100,100,1")
