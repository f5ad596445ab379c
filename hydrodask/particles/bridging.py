"""Observations interpolated into the gaps of tracks."""

import numpy as np

from hydrodask.domain import Domain
from hydrodask.particles.links import Links
from hydrodask.storage.layout import ORIENTATIONS, VELOCITIES, FrameBatch


def gap_ends(links: Links) -> np.ndarray:
    """The observations that come straight after a gap."""
    return np.flatnonzero((links.before >= 0) & (links.frame - links.frame[links.before] > 1))


def bridge(
    batch: FrameBatch, links: Links, ends: np.ndarray, frames: range, domain: Domain
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The ascending frame indices and the columns of the rows that fill gaps within `frames`.

    A particle crosses its gap in a straight line at constant speed, and turns the shorter way.
    The columns always include that velocity.
    """
    first = np.maximum(links.frame[links.before[ends]] + 1, frames.start)
    lengths = np.maximum(np.minimum(links.frame[ends], frames.stop) - first, 0)
    frame = np.repeat(first + lengths - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
    order = np.argsort(frame, kind="stable")
    frame, later = frame[order], np.repeat(ends, lengths)[order]
    earlier = links.before[later]
    time = np.asarray(batch.time, dtype=float)
    elapsed = time[frame] - time[links.frame[earlier]]
    fraction = elapsed / (time[links.frame[later]] - time[links.frame[earlier]])
    nearer = np.where(fraction <= 0.5, earlier, later)

    columns = {}
    for name, column in batch.columns.items():
        if column.dtype.kind != "f" or name == "species":
            columns[name] = column[nearer]
            continue
        change = column[later].astype(float) - column[earlier]
        if name == "theta":
            change = wrap_angle(change)
        columns[name] = column[earlier] + fraction * change
    for axis, name in enumerate(domain.axes):
        velocity = columns[VELOCITIES[axis]] = links.slope[axis, later]
        columns[name] = batch.columns[name][earlier] + elapsed * velocity
        if domain.periodic[axis]:
            lower = domain.bounds[axis][0]
            columns[name] = lower + (columns[name] - lower) % domain.lengths[axis]
    if components := [name for name in ORIENTATIONS if name in columns]:
        norm = np.sqrt(sum(columns[name] ** 2 for name in components))
        for name in components:
            # Halfway between opposite headings there is no direction to normalise.
            unchanged = batch.columns[name][nearer].astype(float)
            columns[name] = np.divide(columns[name], norm, out=unchanged, where=norm > 1e-6)
    return frame, columns


def wrap_angle(angle: np.ndarray) -> np.ndarray:
    """The same angle within [-π, π]."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))
