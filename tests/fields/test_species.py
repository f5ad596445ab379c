import numpy as np
import pandas as pd
import pytest

import hydrodask as hd
from hydrodask.errors import InputError
from hydrodask.fields.species import suffixes
from hydrodask.regression.discovery import check_alike


def mixture(*labels):
    """The first label has 10 particles, and the second 30."""
    x = np.random.default_rng(0).uniform(0, 8, 40)
    rows = {"id": np.arange(40), "x": x, "species": np.repeat(labels, [10, 30])}
    table = pd.concat([pd.DataFrame({"frame": frame, **rows}) for frame in range(2)])
    particles = hd.read(table, box=[(0, 8)], boundary="periodic")
    assert sorted(particles.attrs["species"]) == sorted(labels)
    return hd.coarse_grain(particles, sigma=1, fields="rho")


def test_a_name_follows_from_its_label_alone():
    labels = ["α", "CD4+", "CD4-", "wild-type", "Type A", "2", "é", "細胞"]
    names = "_alpha _CD4plus _CD4minus _wildtype _TypeA _2 _e _u7d30u80de"
    assert suffixes(labels) == tuple(names.split())
    alike = ["1.5", "15", "%", "a very long label, number 1", "a very long label, number 2"]
    assert len(set(suffixes(alike))) == len(alike)
    assert suffixes(alike[::-1]) == suffixes(alike)[::-1]


@pytest.mark.slow
def test_runs_are_matched_by_label():
    first, second = mixture("α", "β"), mixture("β", "α")
    check_alike([first, second])
    assert float(first["rho_alpha"].mean()) == pytest.approx(10 / 8, rel=1e-4)
    assert float(second["rho_alpha"].mean()) == pytest.approx(30 / 8, rel=1e-4)
    assert any("'α' is rho_alpha" in note for note in first.attrs["notes"])
    with pytest.raises(InputError, match="rho_gamma"):
        check_alike([first, mixture("β", "γ")])
    with pytest.raises(InputError, match=r"'1\.5' in run 1, but '15' in run 2"):
        check_alike([mixture("1.5", "2"), mixture("15", "2")])
