"""The plain fallbacks of the vector code, and kernels without a cache."""

import sys

import numpy as np
import pytest
from numba.core import caching

from hydrodask.agents.neighbours import LANES, sort_into_strips, sum_neighbours
from hydrodask.compiling import njit, vectorised
from hydrodask.fields.spreading import ORDER, spread


@pytest.mark.slow
@pytest.mark.parametrize(("dimensions", "count"), [(1, 50), (2, 50), (2, 900), (3, 50)])
def test_plain_and_vector_spreading_agree(dimensions, count):
    random = np.random.default_rng(0)
    sizes = np.array([5, 3, 4][:dimensions])
    cells = random.uniform(0, sizes, (count, dimensions)).T.copy()
    cells[:, 0], cells[:, 1], cells[-1, 2], cells[0, 3] = 0, sizes, -1, -1
    weights, offsets = random.normal(size=(2, count)), np.array([0, count // 2, count // 2, count])
    grids = np.zeros((2, 3, 2, np.prod(sizes + ORDER)))
    spread(cells, weights, offsets, grids[0], sizes + ORDER)
    spread.__wrapped__(cells, weights, offsets, grids[1], sizes + ORDER)
    np.testing.assert_allclose(grids[0], grids[1], atol=1e-13)
    assert grids[1].sum() == pytest.approx(np.delete(weights, [2, 3], axis=1).sum())


def test_plain_and_vector_neighbour_sums_agree():
    random, count = np.random.default_rng(0), 200
    positions = random.integers(2**32, size=(2, count + LANES), dtype=np.uint32)
    order, runs = sort_into_strips(positions, count, 8)
    positions[:, :count] = positions[:, order]
    values = random.normal(size=positions.shape).astype(np.float32)
    sums = np.empty((2, *positions.shape), np.float32)
    sum_neighbours(positions, values, runs, 0.12, sums[0])
    sum_neighbours.__wrapped__(positions, values, runs, 0.12, sums[1])
    np.testing.assert_allclose(sums[0, :, :count], sums[1, :, :count], atol=1e-5)


def test_vector_code_that_cannot_be_built_gives_way_with_a_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "broken", None)
    with pytest.warns(RuntimeWarning, match="slower code"):
        assert vectorised("broken")(abs)(-1) == 1


def test_a_kernel_runs_where_no_folder_can_hold_its_cache(monkeypatch):
    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert njit(cache=True)(lambda x: x + 1)(1) == 2


def test_every_kernel_is_compiled_that_way(pytestconfig):
    sources = (pytestconfig.rootpath / "hydrodask").rglob("*.py")
    cached = {path: text for path in sources if "cache=True" in (text := path.read_text("utf-8"))}
    assert not [path for path, text in cached.items() if "hydrodask.compiling import" not in text]
