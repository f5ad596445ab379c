"""Do the published models behave as published? Each example runs as shipped, from noise.

Prints a table and redraws the pictures in docs/images. Names on the command line choose examples.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import hydrodask as hd
from benchmarks.harness import print_table

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
PICTURES = {
    "published-chiral": ("chiral-pde1", "chiral-pde2", "chiral-pde3", "chiral-pde8"),
    "published-quincke": ("quincke", "quincke-box"),
    "published-fish": ("fish",),
}


def flow(fields: xr.Dataset) -> xr.DataArray:
    return fields["p" if "p" in fields else "v"]


def circulation(fields: xr.Dataset) -> xr.DataArray:
    """The mean of r × v over that of |r| |v|, about the centre: 1 for an anticlockwise vortex."""
    x, y = (fields[axis] - fields[axis].mean() for axis in "xy")
    vx, vy = (flow(fields).sel(component=axis, drop=True) for axis in "xy")
    return (x * vy - y * vx).mean(("x", "y")) / (np.hypot(x, y) * np.hypot(vx, vy)).mean(("x", "y"))


def shocks(fields: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """For each wall of a square, by how much the density rises towards it, and over how many cells.

    Medians over the frames and over the middle third of the wall. The width is the rise over the
    steepest slope.
    """
    rho = fields["rho"].to_numpy()
    size, jumps, cells = rho.shape[-1], [], []
    for turns in range(4):
        lines = np.rot90(rho, turns, axes=(1, 2))[:, size // 3 : -size // 3, : size // 3]
        rise = np.ptp(lines, axis=-1)
        jumps.append(np.median(rise))
        cells.append(np.median(rise / np.abs(np.diff(lines)).max(axis=-1)))
    return np.array(jumps), np.array(cells)


def quincke_shocks(shipped: xr.Dataset) -> dict[str, xr.Dataset]:
    """The box at the paper's diffusivity, and at the tenfold one that 96 Fourier modes need."""
    smeared = hd.simulate("quincke-box", diffusivity=0.01, grid=96, solver="spectral").compute()
    runs = {"D = 0.001": shipped, "D = 0.01, spectral": smeared}
    rows = []
    for name, fields in runs.items():
        jumps, cells = shocks(fields.isel(time=slice(-10, None)))
        widths = 1000 * cells / fields.sizes["x"]
        rows.append((name, *(f"{a:.2f} in {b:.0f} µm" for a, b in zip(jumps, widths, strict=True))))
    print_table(("Rise of ρ at each wall", "1", "2", "3", "4"), rows)
    return runs


def summary(name: str, fields: xr.Dataset) -> list[str]:
    late = fields.isel(time=slice(-10, None))
    mass = fields["rho"].mean(("x", "y"))
    contrast = fields["rho"].std(("x", "y")) / mass
    return [
        name,
        f"{fields.attrs['outcome']}, t = {fields.attrs['end_time']:g}",
        f"{contrast[0]:.2g} → {contrast[-10:].mean():.2g}",
        f"{np.sqrt((flow(late) ** 2).sum('component').mean()):.3g}",
        f"{circulation(late).mean():+.2f}" if "wall" in fields.attrs["boundary"] else "",
        f"{fields['rho'].min():.2g}",
        f"{np.ptp(mass.values) / mass[0]:.0e}",
        f"{fields.attrs['tail']:.1%}",
    ]


def draw(runs: dict[str, xr.Dataset], path: Path) -> None:
    figure = Figure(figsize=(3.3 * len(runs) + 0.3, 3), layout="constrained")
    for axes, (name, fields) in zip(
        figure.subplots(1, len(runs), squeeze=False)[0], runs.items(), strict=True
    ):
        last = fields.isel(time=-1)
        # One colour range for a whole run, so that a pattern that has decayed looks flat.
        low, high = fields["rho"].quantile([0.002, 0.998]).values
        high = min(high, 3 * float(last["rho"].mean()))
        mesh = axes.pcolormesh(last.x, last.y, last["rho"].T, vmin=low, vmax=high, cmap="YlGnBu")
        figure.colorbar(mesh, ax=axes, label="ρ", shrink=0.8)
        every = slice(1, None, max(1, last.sizes["x"] // 20))
        arrows = flow(last).isel(x=every, y=every)
        longest = float(np.abs(flow(fields)).max())
        axes.quiver(
            arrows.x, arrows.y, arrows[0].T, arrows[1].T, scale=18 * longest, pivot="middle"
        )
        length, time = (fields.attrs[f"{kind}_unit"] for kind in ("length", "time"))
        axes.set(title=f"{name}, t = {float(last.time):g} {time}", xlabel=length, aspect="equal")
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def fish_both_ways(shipped: xr.Dataset) -> dict[str, xr.Dataset]:
    """Noise decides the vortex's sense. Tabulate it, and add the first seed of the other sense."""
    seeds = range(10)
    senses = [
        float(
            circulation(hd.simulate("fish", seed=seed, grid=32, tolerance=1e-3).compute())[
                -10:
            ].mean()
        )
        for seed in seeds
    ]
    print_table(
        ("Fish on 32² nodes, seed", *map(str, seeds)),
        [("Circulation", *(f"{s:+.2f}" for s in senses))],
    )
    runs = {"fish, seed 0": shipped}
    for seed in [seed for seed in seeds if senses[seed] * senses[0] < 0][:1]:
        runs[f"fish, seed {seed}"] = hd.simulate("fish", seed=seed).compute()
    return runs


def main(chosen: list[str]) -> None:
    rows = []
    for picture, names in PICTURES.items():
        if chosen and not set(chosen) & set(names):
            continue
        # A shock is only as exact as its cells, whatever the steps.
        loose = {"tolerance": 1e-2} if "quincke" in names else {}
        runs = {name: hd.simulate(name, **loose).compute() for name in names}
        if "fish" in runs:
            runs = fish_both_ways(runs["fish"])
        if "quincke-box" in runs:
            runs |= quincke_shocks(runs.pop("quincke-box"))
        rows += [summary(name, fields) for name, fields in runs.items()]
        draw(runs, IMAGES / f"{picture}.png")
    header = (
        "Example",
        "Run",
        "std ρ / mean",
        "rms flow",
        "Circulation",
        "Least ρ",
        "Mass drift",
        "Tail",
    )
    print_table(header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
