"""Smoothing of gridded fields, against the Gaussian's transfer function."""

import numpy as np
import pytest

import hydrodask as hd
from hydrodask.domain import Domain
from hydrodask.fields.blurring import blur
from hydrodask.storage.layout import field_dataset

BOX, SIGMA = ((-1.3, 4.1), (2.0, 5.0)), 0.2


def record(boundary, **functions):
    domain = Domain(BOX, (boundary,) * 2)
    nodes = [domain.nodes(0, 72), domain.nodes(1, 48)]
    x, y = np.meshgrid(*(n - low for n, (low, _) in zip(nodes, BOX, strict=True)), indexing="ij")
    arrays = {name: np.array([function(x, y)] * 2) for name, function in functions.items()}
    return field_dataset(arrays, time=np.arange(2.0), nodes=nodes, domain=domain)


@pytest.mark.parametrize(("boundary", "turns"), [("periodic", 4), ("wall", 3)])
def test_a_wave_is_damped_as_a_gaussian_damps_it(boundary, turns):
    k, q = turns * np.pi / 5.4, turns * np.pi / 3
    fields = record(
        boundary,
        u=lambda x, y: np.cos(k * x) * np.cos(q * y),
        p=lambda x, y: np.array([np.sin(k * x) * np.cos(q * y), np.cos(k * x) * np.sin(q * y)]),
    )
    smoothed, damping = blur(fields, SIGMA), np.exp(-(k**2 + q**2) * SIGMA**2 / 2)
    for name in ("u", "p"):
        assert smoothed[name].to_numpy() == pytest.approx(
            damping * fields[name].to_numpy(), abs=1e-5
        )
    assert smoothed.attrs["sigma"] == SIGMA


def test_a_mask_and_open_sides_take_nothing_from_a_constant():
    fields = record("open", u=lambda x, y: np.where(np.hypot(x - 2, y - 1) < 0.6, np.nan, 3.0))
    assert blur(fields, SIGMA).u.to_numpy() == pytest.approx(fields.u.to_numpy(), nan_ok=True)


def test_a_velocity_is_smoothed_as_its_flux():
    def density(x, y):
        return 1 + 0.9 * np.cos(4 * np.pi * x / 5.4)

    fields = record(
        "periodic", rho=density, v=lambda x, y: np.array([1, 2])[:, None, None] / density(x, y)
    )
    smoothed = blur(fields, SIGMA)
    assert (smoothed.rho * smoothed.v.sel(component="y")).to_numpy() == pytest.approx(2)


def test_a_kernel_larger_than_the_box_is_refused():
    with pytest.raises(hd.InputError, match="no larger than the box"):
        blur(record("wall", u=np.add), 3.1)
