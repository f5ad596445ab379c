"""Every Python and console block of the manual runs, page by page, in an empty folder."""

import os
import re
import subprocess
import sys
from itertools import groupby
from pathlib import Path

import pytest
import typer

import hydrodask as hd
from hydrodask.cli.app import app
from hydrodask.pipeline.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def script_of(page):
    """One Python program: later blocks may use the names and files of earlier ones."""
    # Python need not collect the libraries' modules as it ends, which takes as long as some pages.
    parts = ["import atexit as _atexit, gc as _gc, subprocess as _subprocess"]
    parts.append("_atexit.register(_gc.freeze)")
    for language, blocks in groupby(BLOCK.findall(page.read_text()), key=lambda block: block[0]):
        for _, text in blocks:
            if language == "python":
                parts.append(text)
                continue
            commands = re.findall(r"^\$ (.*)", text.replace("\\\n", ""), re.MULTILINE)
            assert commands, f"a console block of {page.name} has no command"
            parts += [f"_subprocess.run({each!r}, shell=True, check=True)" for each in commands]
    return "\n".join(parts)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_snippets_run(page, tmp_path, request):
    if "data/" in script_of(page):
        (tmp_path / "data").symlink_to(request.getfixturevalue("shared_data"))
    # Passed with -c, so that workers started by a snippet do not import and run it again.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [sys.executable, "-c", script_of(page)],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], link


def test_the_manual_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    for name in [*hd.__all__, *Settings.__annotations__]:
        assert re.search(rf"`(hd\.)?{name}\b", reference), name
    manual = "".join(page.read_text() for page in PAGES)
    for command in typer.main.get_command(app).commands.values():
        for option in (each for each in command.params if each.opts[0].startswith("--")):
            assert option.opts[0] in manual or f"`{option.name}`" in manual, (
                command.name,
                option.name,
            )
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == []
