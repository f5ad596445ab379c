"""What is left on a terminal's screen, as an emulator draws it."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from types import SimpleNamespace

import pyte
import pytest

from hydrodask.cli import console
from hydrodask.parallel import report_progress

SCRIPT = """
from hydrodask.cli.console import progress_bars, say
from hydrodask.parallel import report_progress

with progress_bars():
    for stage in ("first", "second", "third"):
        report_progress(stage, 4, 4)
    for number in range(5):
        say(f"[bold]candidate {number}")
    report_progress("later", 2, 2)
    say("unbreakable " * 12)
"""


def screen_after(script, width):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": str(width)}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    stream = pyte.ByteStream(screen := pyte.Screen(width, 30))
    with subprocess.Popen([sys.executable, "-c", script], env=environment, **streams):
        os.close(theirs)
        # Linux signals the end with an error.
        with suppress(OSError):
            while output := os.read(ours, 4096):
                stream.feed(output)
    os.close(ours)
    return [line.split() for line in screen.display if line.strip()]


@pytest.mark.slow
def test_bars_leave_the_text_between_them_whole():
    lines = screen_after(SCRIPT, width=70)
    assert [line[0] for line in lines[:3]] == ["first", "second", "third"]
    assert lines[3:8] == [["[bold]candidate", str(number)] for number in range(5)]
    assert lines[8][0] == "later"
    assert lines[8][-1] == "taken"
    assert [word for line in lines[9:] for word in line] == ["unbreakable"] * 12


def test_a_log_gets_the_time_left_of_a_long_stage(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=iter([0, 4, 12, 14, 30]).__next__)
    monkeypatch.setattr(console, "time", clock)
    with console.progress_bars():
        for done in (0, 1, 3, 4, 8):
            report_progress("sum steps", done, 8)
    lines = ["sum steps: 3 of 8, about 20 s left", "sum steps: done"]
    assert capsys.readouterr().err.splitlines() == lines
