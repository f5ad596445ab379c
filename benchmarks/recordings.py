"""Relations from public crowds and traffic: python -m benchmarks.recordings DATA [NAME...]."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import hydrodask as hd
from hydrodask.estimates.frames import GridFrames
from hydrodask.simulation.forecast import forecast
from hydrodask.simulation.opening import open_initial
from hydrodask.storage.fields import as_field_store

CORRIDOR = {"fps": 16, "scale": 0.01, "average": "x"}
RING = {"fps": 25, "box": "0,14.967", "boundary": "periodic"}
# The files, the settings, the span of a forecast in seconds, and what is known from elsewhere.
CASES = {
    "corridor": ("corridor/uo-*.txt", CORRIDOR, 5, "free speed 1.5 m/s, peak flow 1.44 /(m s)"),
    "freeway": ("freeway/us101.nc", {}, 60, "jams travel upstream at 5 to 6 m/s"),
    "ring": ("ring/ring_*.csv", RING, 5, "1.05 m/s at 0.53 /m, and 0.33 m/s at 1.6 /m"),
    "two-way": ("pedestrians/bi_corr*.txt", {"scale": 0.01, "average": "y"}, 5, "two streams"),
}


def error_over_persistence(model: hd.Model, source: Path, span: float) -> float:
    """The rms over forecasts from 20 starts, with the first and the last tenth left out."""
    fields = open_initial(model, source, None, None, None, span, [])
    frames = GridFrames(as_field_store(fields))
    lag = round(span / np.median(np.diff(frames.time)))
    errors, widths = np.zeros(2), np.gradient(frames.nodes[0])
    for start in np.linspace(0.1 * len(frames.time), 0.9 * len(frames.time) - lag, 20).astype(int):
        first, last = frames.read_pair(start, start + lag)
        found = forecast(model, first, frames, frames.time[[start, start + lag]])
        for name in model.equations:
            errors += (
                np.array([found.values[name][0, -1], first[name]]) - last[name]
            ) ** 2 @ widths
    return float(np.sqrt(errors[0] / errors[1]))


def main(data: str, *names: str) -> None:
    for name in names or CASES:
        pattern, settings, span, known = CASES[name]
        sources = sorted(Path(data).glob(pattern))
        # Where there are runs to spare, the middle one is never seen.
        unseen = sources.pop(len(sources) // 2) if len(sources) > 2 else None
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            result = hd.learn(*sources, out=folder, report=False, confirm=False, **settings)
        print(f"{name}: {result.grade} in {time.perf_counter() - started:.0f} s. Known: {known}")
        if model := result.closest:
            print(model, model.info.get("waves", ""), sep="\n")
            ratio = error_over_persistence(model, unseen or sources[0], span)
            which = "an unseen" if unseen else "a fitted"
            print(f"{span} s of {which} run: {ratio:.2f} of persistence's error\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
