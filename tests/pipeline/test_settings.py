"""One name for a keyword, a flag and a key."""

import shlex

import pytest
import typer
from typer.testing import CliRunner

import hydrodask as hd
from hydrodask.cli import setting_options
from hydrodask.pipeline.command import repeating_command
from hydrodask.pipeline.config import gather
from hydrodask.pipeline.settings import Settings, checked


@pytest.mark.parametrize(
    ("text", "given", "form"),
    [
        ("version = 1", {}, "smooth"),
        ("version = 1\nweak = true", {}, "weak"),
        ("version = 1\nweak = true", {"weak": False}, "smooth"),
        ("version = 1\nweak = true", {"form": "tracks"}, "tracks"),
        ("version = 1", {"weak": True}, "weak"),
        ("version = 1", {"form": "auto"}, None),
        ("version = 2", {}, None),
        ("", {}, None),
    ],
)
def test_the_form_that_a_file_and_the_flags_come_to(tmp_path, text, given, form):
    (tmp_path / "config.toml").write_text(text)
    settings = gather(["a.csv"], tmp_path / "config.toml", given)[1]
    assert settings.get("form") == form
    assert settings.get("weak", False) == (form == "weak")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"form": "strong"}, "one of auto, "),
        ({"form": "smooth", "weak": True}, "contradicts"),
        ({"solver": "builtin", "ranks": 2}, "Only Dedalus"),
        ({"ranks": 0}, "at least 1"),
        ({"time_limit": 0}, "positive"),
    ],
)
def test_settings_that_cannot_be_meant(given, words):
    with pytest.raises(hd.InputError, match=words):
        checked(given)


def test_the_printed_command_gives_the_settings_again(monkeypatch):
    monkeypatch.setattr(setting_options, "start_fork_server", lambda: None)
    app, seen = typer.Typer(), {}

    @app.command()
    @setting_options.with_settings(Settings.__annotations__)
    def learn(sources: list[str], out: str = "", *, given, where):
        seen.update(given, sources=sources)

    settings = {
        "box": [(-10.0, 10.0), (0, 2.5)],
        "y_down": True,
        "chiral": False,
        "window": (-1.0, 2.0),
        "fix": ["p: p = -0.009", "p: lap(p) = 1"],
        "tolerances": {"std": 0.2},
        "conserved": [],
        "length_unit": "it's $(m); `x`",
    }
    line = repeating_command(["learn"], ["-a b.csv"], settings, "run")
    assert CliRunner().invoke(app, shlex.split(line)[2:]).exit_code == 0
    spelt = {"box": "-10,10,0,2.5", "conserved": "none", "sources": ["./-a b.csv"]}
    assert seen == settings | spelt
