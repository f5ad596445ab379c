"""Full-size runs of the paper's chiral particles, made once and kept for every benchmark."""

import argparse
from pathlib import Path

import hydrodask as hd
from hydrodask.parallel import map_tasks
from hydrodask.pipeline.demonstration import SETTINGS
from hydrodask.storage.fields import write_fields
from hydrodask.storage.stores import is_current, open_store

DEMO = {name: SETTINGS[name] for name in ("window", "chiral", "fix")}
PAPER = {**DEMO, "window": (40.0, 400.0)}


def parser(description):
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--keep", type=Path, default="out/seeds", help="a folder for the runs")
    return arguments


def chiral_fields(seeds, folder):
    """The demo's fields for each seed. A seed's particles take 400 MB of disk."""
    paths = map_tasks("generate seeds", _make, list(seeds), Path(folder).resolve())
    return [open_store(path) for path in paths]


def _make(seed, folder):
    path = folder / f"fields_{seed}.zarr"
    if not is_current(path, str(seed)):
        particles = hd.agents.chiral(out=folder / f"chiral_{seed}.zarr", seed=seed)
        write_fields(
            path, hd.coarse_grain(particles, sigma=SETTINGS["sigma"]), fingerprint=str(seed)
        )
    return path
