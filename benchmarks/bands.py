"""Simulated rollers, from particles to a model: do its density bands travel as theirs do?

Run with `python -m benchmarks.bands`. It exits 1 if a target is missed.
"""

import argparse
import sys
import tempfile

import numpy as np
import xarray as xr

import hydrodask as hd
from benchmarks.harness import print_table
from hydrodask.fields.blurring import blur

TARGET = 0.15
MEMBERS = 8
# Frames between which a band is followed. It moves by a twentieth of the channel meanwhile.
LAG = 20


def bands(fields: xr.Dataset) -> tuple[float, float]:
    """The speed of the density along the channel, and its rise from trough to crest.

    Both are of the mean across the channel, over the second half of the record.
    """
    late = fields["rho"].isel(time=slice(fields.sizes["time"] // 2, None))
    profile, time = late.mean("y").to_numpy(), late["time"].to_numpy()
    modes = np.fft.rfft(profile - profile.mean(axis=1, keepdims=True))
    overlap = np.fft.irfft((modes[LAG:] * modes[:-LAG].conj()).sum(axis=0), 4096)
    length = float(np.ptp(fields.attrs["box"][0]))
    shift = (overlap.argmax() / 4096 + 0.5) % 1 - 0.5
    height = np.ptp(np.fft.irfft(modes, 4096), axis=1).mean() * 4096 / profile.shape[1]
    return shift * length / (time[LAG] - time[0]), float(height / profile.mean())


def simulated(model: hd.Model, data: xr.Dataset) -> np.ndarray:
    """Speed and height of each member. The noise alone has yet to pass through the kernel."""
    interval = float(np.diff(data["time"]).mean())
    drift = hd.simulate(model, data, interval=interval, drift_only=True)
    found = [] if model.noise else [bands(drift)]
    for seed in range(MEMBERS if model.noise else 0):
        run = hd.simulate(model, data, interval=interval, seed=seed)
        stirred = blur(run.assign(rho=run["rho"] - drift["rho"])[["rho"]], data.attrs["sigma"])
        found.append(bands(drift.assign(rho=drift["rho"] + stirred["rho"])))
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--particles", help="A store of these rollers, if there is one.")
    parser.add_argument("--run", help="The folder of a finished `learn` on them, if there is one.")
    options = parser.parse_args()
    rollers = (
        hd.read(options.particles) if options.particles else hd.agents.rollers(seed=options.seed)
    )
    with tempfile.TemporaryDirectory() as folder:
        result = (
            hd.load(options.run) if options.run else hd.learn(rollers, out=folder, report=False)
        )
        model = result.model or result.closest
    if result.grade == "none":
        sys.exit("The rollers gave no model.")
    print(f"{model}\n\nGrade: {result.grade}\n")
    data = hd.coarse_grain(rollers, sigma=model.info["sigma"]).compute()
    members, rows = simulated(model, data), []
    for name, true, ours in zip(
        ("Speed, mm/s", "Height over mean"), bands(data), members.T, strict=True
    ):
        off = ours.mean() / true - 1
        met = "yes" if abs(off) <= TARGET else "**no**"
        rows.append(
            (name, f"{true:.3g}", f"{ours.mean():.3g} ± {ours.std():.2g}", f"{off:+.1%}", met)
        )
    print_table(("Bands", "Particles", "Model", "Off by", f"Within {TARGET:.0%}"), rows)
    sys.exit(any(row[-1] != "yes" for row in rows))


if __name__ == "__main__":
    main()
