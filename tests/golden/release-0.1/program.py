"""A user's program, written against commit 3246670. Never change it, nor the files beside it.

Those are what it wrote there, run as `python program.py` in this folder.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import hydrodask as hd
from hydrodask.cli.app import app
from hydrodask.report import figures


def from_tracks():
    swimmers = hd.agents.active(particles=60, side=8, duration=12, rotation=0.5, seed=1).compute()
    table = pd.DataFrame({name: swimmers[name] for name in ("id", "x", "y", "theta")})
    table["frame"] = np.repeat(np.arange(swimmers.sizes["time"]), swimmers["count"])
    table["species"] = np.where(table["id"] % 2, "wild type", "B")
    particles = hd.read(table, fps=2, box=[0, 8, 0, 8], boundary="periodic", out="particles.zarr")
    fields = hd.coarse_grain(particles, sigma=1.5, fields="rho,p", max_gap=0, chunk_frames=10)
    terms = {"rho_wildtype": ["div(p_wildtype)"], "p_B": ["perp(p_B)", "grad(rho_B)"]}
    ranks = {"rho_wildtype": 0, "p_wildtype": 1, "rho_B": 0, "p_B": 1}
    library = hd.Library(terms, fields=ranks, dimensions=2)
    candidates = hd.discover(fields, library=library, window=(0, 12), cutoff=4.0, subsamples=20)
    fit = candidates.refit("rho_wildtype", ["div(p_wildtype)"])
    return {
        "mean density": float(fields["rho_B"].mean()),
        "continuity": fit.coefficients["div(p_wildtype)"],
    }, candidates


def from_fields():
    burgers = hd.Model({"u": {"u*dx(u)": -1.0, "dx(dx(u))": 0.3}}, fields={"u": 0}, dimensions=1)
    start = hd.simulate(burgers, box=[0, 12], grid=48, duration=0.1, noise=0.1).isel(time=0)
    start["u"] = start["u"].compute() * 0 + np.sin(start["x"] * np.pi / 6)
    hd.simulate(burgers, start, duration=6, interval=0.05, out="burgers.zarr")
    result = hd.learn(
        "burgers.zarr", out="run", degree=2, derivatives=2, budget=0, confirm=False, report=False
    )
    model = result.model.with_coefficients({"u": {"dx(dx(u))": 0.5}})
    model.save("edited.json")
    assert len(model.to_pandas()) == len(result.candidates.preferred["u"].entries) == 2
    assert model.to_latex() and model.to_sympy() and result.verdict
    return result.model.equations["u"].coefficients, result


def interface(candidates, result):
    """Every public function's parameters, every result's members, and every command's flags."""
    functions = {f"hd.{name}": getattr(hd, name) for name in hd.__all__}
    functions |= {f"agents.{name}": getattr(hd.agents, name) for name in hd.agents.__all__}
    functions |= {f"figures.{name}": getattr(figures, name) for name in figures.__all__}
    objects = {
        "result": result,
        "validation": result.validation,
        "model": result.model,
        "library": candidates.library,
        "candidates": candidates,
        "candidate": result.candidates["u"][0],
        "entry": result.candidates["u"][0].entries[0],
    }
    members = {key: [n for n in dir(each) if n[0] != "_"] for key, each in objects.items()}
    for key, names in members.items():
        kind = type(objects[key])
        functions |= {f"{key}.{name}": getattr(kind, name, None) for name in names}
    parameters = {
        name: [[p.name, p.kind.name] for p in inspect.signature(function).parameters.values()]
        for name, function in functions.items()
        if callable(function) and not name.endswith("Error")
    }
    flags = {
        name: sorted(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        for name, command in typer.main.get_command(app).commands.items()
    }
    return {"parameters": parameters, "members": members, "flags": flags}


if __name__ == "__main__":
    measured, candidates = from_tracks()
    learned, result = from_fields()
    document = {"numbers": {**measured, **learned}, **interface(candidates, result)}
    Path("found.json").write_text(json.dumps(document) + "\n")
