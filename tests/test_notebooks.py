"""Every notebook runs in an empty folder, at its small size if it has one."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from traitlets.config import Config

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
WRITTEN = {
    "fish": {"vorticity.pdf": b"%PDF", "coefficients.tex": b"tabular", "school.mp4": b"ftyp"}
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_notebooks_are_found():
    assert len(NOTEBOOKS) >= 4


@each_notebook
def test_no_output_is_stored(path):
    cells = code_cells(nbformat.read(path, as_version=4))
    assert not any(cell.outputs or cell.execution_count for cell in cells)


@pytest.mark.slow
@each_notebook
def test_it_runs_and_shows_its_figures_and_equations(path, tmp_path, monkeypatch, request):
    monkeypatch.setenv("HYDRODASK_NOTEBOOK_SIZE", "small")
    # The kernel then shows pyplot's figures inline.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    if "HYDRODASK_DATA" in path.read_text(encoding="utf-8"):
        monkeypatch.setenv("HYDRODASK_DATA", str(request.getfixturevalue("shared_data").resolve()))
    notebook = nbformat.read(path, as_version=4)
    # Over a Unix socket, the kernel opens no port.
    config = Config({"KernelManager": {"transport": "ipc", "ip": str(tmp_path / "kernel")}})
    resources = {"metadata": {"path": tmp_path}}
    NotebookClient(
        notebook, timeout=300, resources=resources, config=config, shutdown_kernel="immediate"
    ).execute()
    nbformat.write(notebook, tmp_path / path.name)

    shown = set()
    for cell in code_cells(notebook):
        kinds = {kind for output in cell.outputs for kind in output.get("data", ())}
        if re.search(r"figures\.|\.plot\(|\.movie\(", cell.source):
            assert kinds & {"image/png", "text/html"}, cell.source
        assert not any("Warning" in output.get("text", "") for output in cell.outputs), cell.source
        shown |= kinds
    assert "image/png" in shown and shown & {"text/latex", "text/markdown"}
    for name, start in WRITTEN.get(path.stem, {}).items():
        assert start in (tmp_path / "out" / name).read_bytes()[:2000], name
