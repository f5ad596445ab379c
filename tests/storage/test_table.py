import pandas as pd

import hydrodask as hd
from tests.storage.samples import record, store_record


def test_a_table_has_one_row_an_observation_and_reads_back(tmp_path):
    particles = hd.read(store_record(tmp_path / "s", record([2, 1, 3])))
    table = hd.to_pandas(particles)
    assert list(table) == ["frame", "time", "id", "x", "y", "species"]
    assert table["frame"].tolist() == [10, 10, 11, 12, 12, 12]
    assert table["species"].tolist() == list("ABABAB")
    assert hd.to_pandas(particles.isel(time=[2]))["x"].tolist() == [3 / 64, 4 / 64, 5 / 64]
    pd.testing.assert_frame_equal(hd.to_pandas(hd.read(table)), table, check_like=True)
