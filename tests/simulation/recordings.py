"""Recordings in memory, for forecasts."""

import numpy as np

from hydrodask.domain import Domain, parse_boundary
from hydrodask.estimates.frames import Frames


class Recording(Frames):
    sigma = None
    time = domain = nodes = ranks = densities = attrs = identity = None

    def __init__(self, domain, nodes, time=(0.0,), **fields):
        self.domain, self.nodes, self.time = domain, tuple(nodes), np.asarray(time, dtype=float)
        self.fields = fields
        self.ranks = {name: each.ndim - 1 - len(nodes) for name, each in fields.items()}
        self.densities = ("rho",)

    def read(self, start, stop, names=None):
        return {name: self.fields[name][start:stop] for name in names or self.fields}


def box(boundary, *axes):
    """An empty recording on axes (lower, upper, cells), and the coordinates of its nodes."""
    domain = Domain(tuple(axis[:2] for axis in axes), parse_boundary(boundary, len(axes)))
    nodes = [domain.even_nodes(index, axis[2]) for index, axis in enumerate(axes)]
    return Recording(domain, nodes), *np.meshgrid(*nodes, indexing="ij")
