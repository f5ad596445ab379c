"""A folder holds the results of one run, and loses no model and no work of the user's."""

import pytest

from hydrodask.pipeline.folder import claim


def run(out, key, *names):
    with claim(out) as folder:
        folder.begin(key)
        for name in ("config.toml", *names):
            path = out / folder.own(name)
            path.parent.mkdir(exist_ok=True)
            path.write_text(key)
        return folder.notes


def contents(out):
    listed = (path for path in out.rglob("[!.]*") if path.is_file())
    return {path.relative_to(out).as_posix(): path.read_text() for path in listed}


def test_a_finished_model_moves_away_with_its_results(tmp_path):
    for _ in range(2):
        assert run(tmp_path, "a", "model.json", "figures/rho.png") == []
    (note,) = run(tmp_path, "b", "candidates.json")
    assert "model.json" in note
    assert "earlier/1" in note
    assert run(tmp_path, "c") == []
    kept = {f"earlier/1/{name}": "a" for name in ("config.toml", "model.json", "figures/rho.png")}
    assert contents(tmp_path) == {"config.toml": "c", **kept}


@pytest.mark.parametrize("name", ["report.html", "coefficients.csv", "plot.png"])
@pytest.mark.parametrize("key", ["a", "b"])
def test_what_the_user_edited_or_added_is_never_overwritten(tmp_path, name, key):
    run(tmp_path, "a", "report.html")
    (tmp_path / name).write_text("mine")
    run(tmp_path, key, name)
    assert contents(tmp_path)[f"earlier/1/{name}"] == "mine"


def test_a_stage_is_reused_only_under_its_key_and_with_its_files(tmp_path):
    with claim(tmp_path) as folder:
        folder.finished("stage", "a")
        assert not folder.reusable("stage", "a", ["search.json"])
        (tmp_path / "search.json").touch()
        folder.finished("stage", "a")
        assert folder.reusable("stage", "a", ["search.json"])
        assert not folder.reusable("stage", "b", ["search.json"])
        assert not folder.reusable("stage", "a", ["search.json"])
