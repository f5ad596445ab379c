"""Synthetic rollers: video -> track -> learn, against what the true positions give.

Run with `python -m benchmarks.rollers`. It exits 1 if a target is missed.
"""

import argparse
import math
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

import hydrodask as hd
from benchmarks.harness import print_table
from hydrodask.agents.roller_particles import DIAMETER
from hydrodask.model.equation import Entry

SIGMA = 0.045
CONTINUITY = "div(rho*v)"
# The paper's velocity equation for its rollers.
VELOCITY_TERMS = ("v", "rho*v", "dot(v,v)*v", "grad(rho)", "advect(v,v)")


@dataclass(frozen=True)
class LinkScore:
    """`right` is the share of the links made that are true, `found` that of true links made."""

    right: float
    found: float


def frames_of(particles: xr.Dataset) -> list[tuple[np.ndarray, np.ndarray]]:
    cuts = np.cumsum(particles["count"].values)[:-1]
    points = np.column_stack([particles["x"].values, particles["y"].values])
    return list(zip(np.split(points, cuts), np.split(particles["id"].values, cuts), strict=True))


def score_links(tracked: xr.Dataset, truth: xr.Dataset) -> LinkScore:
    """A link is right if both its ends lie on the same true disc, within a radius of its centre."""
    lower, upper = np.array(tracked.attrs["box"]).T
    last_seen: dict[int, tuple[int, int]] = {}
    made = right = consecutive = possible = 0
    visible_before: set[int] = set()
    pairs = zip(frames_of(tracked), frames_of(truth), strict=True)
    for frame, ((points, ids), (true_points, true_ids)) in enumerate(pairs):
        distance, nearest = cKDTree(true_points).query(points)
        discs = np.where(distance < DIAMETER / 2, true_ids[nearest], -1)
        visible = set(true_ids[((true_points >= lower) & (true_points <= upper)).all(axis=1)])
        staying, visible_before = visible & visible_before, visible
        possible += len(staying)
        for track, disc in zip(ids.tolist(), discs.tolist(), strict=True):
            if track in last_seen:
                then, same = last_seen[track][0], last_seen[track][1] == disc >= 0
                made, right = made + 1, right + same
                consecutive += same and then == frame - 1 and disc in staying
            last_seen[track] = (frame, disc)
    return LinkScore(right / made, consecutive / possible)


def learn(particles: xr.Dataset, box: list[list[float]], sigma: float) -> dict[str, Entry]:
    candidates = hd.discover(hd.coarse_grain(particles, sigma=sigma, box=box, boundary="open"))
    equations = (candidates.equations["rho"][0], candidates.refit("v", VELOCITY_TERMS))
    return {str(entry.term): entry for equation in equations for entry in equation.entries}


def agree(video: Entry, true: Entry) -> bool:
    gap = abs(video.coefficient - true.coefficient)
    return gap <= max(0.1 * abs(true.coefficient), 2 * (true.stderr or 0.0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    with tempfile.TemporaryDirectory() as folder:
        truth = hd.agents.rollers(seed=seed)
        video = Path(folder) / "rollers.mp4"
        tracked = hd.track(video, scale=hd.agents.render(truth, video, seed=seed))
    links = score_links(tracked, truth)
    box = tracked.attrs["box"]
    from_video, from_truth = learn(tracked, box, SIGMA), learn(truth, box, SIGMA)

    continuity = from_video[CONTINUITY].coefficient if CONTINUITY in from_video else math.nan
    rows = [
        ("Links that are right", f"{links.right:.2%}", "", "95%", links.right >= 0.95),
        ("True links found", f"{links.found:.2%}", "", "95%", links.found >= 0.95),
    ]
    for term, true in from_truth.items():
        ours = from_video.get(term)
        target, met = "within 10% or 2 s.e.", ours is not None and agree(ours, true)
        if term == CONTINUITY:
            target, met = "-1 ± 10%", abs(continuity + 1) <= 0.1
        cells = [f"{e.coefficient:.4g} ± {e.stderr:.2g}" if e else "absent" for e in (ours, true)]
        rows.append((f"`{term}`", cells[0], cells[1], target, met))
    print_table(
        ("Synthetic rollers", "From the video", "From the true positions", "Target", "Met"),
        [(*row[:-1], "yes" if row[-1] else "**no**") for row in rows],
    )
    sys.exit(not all(row[-1] for row in rows))


if __name__ == "__main__":
    main()
