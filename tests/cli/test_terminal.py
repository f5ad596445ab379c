"""What is left on a terminal's screen, as an emulator draws it."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

import pyte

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


def test_bars_leave_the_text_between_them_whole():
    lines = screen_after(SCRIPT, width=70)
    assert [line[0] for line in lines[:3]] == ["first", "second", "third"]
    assert lines[3:8] == [["[bold]candidate", str(number)] for number in range(5)]
    assert lines[8][0] == "later"
    assert [word for line in lines[9:] for word in line] == ["unbreakable"] * 12
