"""Where and when a simulation runs, from what the user, the initial data and the model say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np
import xarray as xr
from scipy.fft import next_fast_len

from hydrodask.arguments import check_positive
from hydrodask.domain import BoundaryLike, BoxLike, Domain, parse_boundary, parse_box
from hydrodask.errors import InputError
from hydrodask.model.equation import finite_number
from hydrodask.model.model import Model
from hydrodask.terms.errors import choices

GridLike = int | str | Sequence[int]
Nodes = tuple[np.ndarray, ...]

_INTERVALS = 100
_MOST_FRAMES = 10_000_000
# For a model that says nothing of its box, duration or grid.
_SIDE, _DURATION, _NODES = 100.0, 100.0, {1: 256, 2: 64, 3: 24}
# Cells this many times wider than the model's own may lose its patterns.
_COARSE = 2.0


@dataclass
class Plan:
    """Takes the choices one by one, and keeps what the user should know of them."""

    model: Model
    data: xr.Dataset | None
    notes: list[str]
    warnings: list[str] = field(default_factory=list)

    def domain(self, box: BoxLike | None, boundary: BoundaryLike | None) -> Domain:
        domain = self._model_domain(box) if self.data is None else self._data_domain(box)
        recorded = self.data is not None and self.data.sizes["time"] > 1
        if boundary is not None:
            domain = replace(domain, boundaries=parse_boundary(boundary, domain.dimensions))
            if domain.has_open_side and not recorded:
                raise InputError(
                    "Open sides follow the frames of a recording. Give one as --initial, or "
                    "choose periodic or wall."
                )
        if domain.has_open_side and not recorded:
            self.notes.append("With no frames to follow, the open edges were made periodic.")
            domain = domain.without_open_sides()
        for name in set().union(*(side.fields for side in domain.sides)):
            if name not in self.model.equations:
                raise InputError(
                    f"A side names {name!r}, for which the model has no equation. "
                    f"{choices(name, self.model.equations)}"
                )
        return domain

    def shape(self, domain: Domain, grid: GridLike | None) -> tuple[int, ...]:
        if self.data is not None and grid is None:
            return tuple(self.data.sizes[axis] for axis in domain.axes)
        own = resolved_shape(self.model, domain)
        if grid is None:
            return own or parse_grid(
                self.model.info.get("grid", _NODES[domain.dimensions]), domain.dimensions
            )
        shape = parse_grid(grid, domain.dimensions)
        if own and max(np.divide(own, shape)) > _COARSE:
            self.warnings.append(
                f"The model's own resolution needs --grid {','.join(map(str, own))} in this box. "
                "A coarser grid may lose its patterns."
            )
        return shape

    def nodes(self, domain: Domain, shape: tuple[int, ...]) -> Nodes:
        """Even ones, but for an axis that is open as in the data, whose nodes or ends are kept."""
        nodes = []
        for axis, (name, size) in enumerate(zip(domain.axes, shape, strict=True)):
            if self.data is None or not domain.cut[axis]:
                nodes.append(domain.even_nodes(axis, size))
                continue
            given = self.data[name].to_numpy()
            nodes.append(given if len(given) == size else np.linspace(given[0], given[-1], size))
        return tuple(nodes)

    def times(self, domain: Domain, duration: float | None, interval: float | None) -> np.ndarray:
        known = np.zeros(1) if self.data is None else self.data["time"].to_numpy().astype(float)
        span = float(np.ptp(known))
        if duration is None:
            given = self.model.info.get("duration")
            own = None if given is None else finite_number(given, "The model's duration")
            duration = span or own or _DURATION
            self.notes.append(f"The duration is {duration:g}. Set it with --duration.")
        check_positive("The duration", duration)
        check_positive("The interval", interval)
        beyond = duration > span * (1 + 1e-9)
        self._check_drivers(domain, known, beyond)
        if interval is None and domain.has_open_side and not beyond:
            earlier = known[known - known[0] < duration * (1 - 1e-9)]
            return np.append(earlier, known[-1] if duration >= span else known[0] + duration)
        interval = interval or duration / _INTERVALS
        if duration / interval > _MOST_FRAMES:
            raise InputError(
                f"That makes {duration / interval:.3g} frames. Give a longer --interval."
            )
        count = math.ceil(duration / interval * (1 - 1e-9))
        return known[0] + np.append(interval * np.arange(count), duration)

    def units(self) -> dict[str, str]:
        units = {}
        for key in ("length_unit", "time_unit"):
            ours = self.model.info.get(key)
            theirs = None if self.data is None else self.data.attrs.get(key)
            units[key] = theirs or ours or ""
            if ours and theirs and ours != theirs:
                self.warnings.append(
                    f"The model is in {ours} but the initial state in {theirs}. Nothing was "
                    "converted."
                )
        return units

    def _check_drivers(self, domain: Domain, known: np.ndarray, beyond: bool) -> None:
        if domain.has_open_side:
            self.notes.append("The open sides followed the data, linearly between frames.")
            if beyond:
                self.warnings.append(
                    f"The data end at t = {known[-1]:g}, and from then on the open sides kept "
                    "their last values. For a closed box, give --boundary periodic or wall."
                )
        if not (supplied := ", ".join(self.model.supplied)):
            return
        if len(known) == 1:
            self.notes.append(f"With no equation, {supplied} kept its initial values.")
        elif beyond:
            raise InputError(
                f"The model has no equation for {supplied}, and the data supply it only until "
                f"t = {known[-1]:g}. Use --duration {np.ptp(known):g} or less."
            )
        else:
            self.notes.append(
                f"With no equation, {supplied} followed the data, linearly between frames."
            )

    def _model_domain(self, box: BoxLike | None) -> Domain:
        model, dimensions = self.model, self.model.space.dimensions
        if model.geometry is not None:
            bounds = model.geometry.bounds if box is None else parse_box(box, dimensions)
            return replace(model.geometry, bounds=bounds)
        if (box := model.info.get("box") if box is None else box) is None:
            box = [0, _SIDE] * dimensions
            self.notes.append(
                f"The model names no box, so each side is {_SIDE:g} long. Set it with --box."
            )
        boundary = parse_boundary(model.info.get("boundary") or "periodic", dimensions)
        return Domain(parse_box(box, dimensions), boundary)

    def _data_domain(self, box: BoxLike | None) -> Domain:
        assert self.data is not None
        own, theirs = Domain.from_attrs(self.data.attrs), self.model.geometry
        if box is not None and parse_box(box) != own.bounds:
            raise InputError(
                "The initial state has a box of its own. Leave out --box, or repeat the data with "
                "--tile."
            )
        if theirs is None or theirs.is_plain or not own.is_plain:
            return own
        if np.abs(np.subtract(theirs.bounds, own.bounds)).max() > 0.05 * min(own.lengths):
            self.notes.append(
                "The data have another box than the model, so its sides were not used."
            )
            return own
        self.notes.append("The sides and the arena are the model's.")
        return replace(theirs, bounds=own.bounds)


def resolved_shape(model: Model, domain: Domain) -> tuple[int, ...] | None:
    """The nodes that give this box the spacing of the model's own grid, if it names one."""
    box = model.geometry.bounds if model.geometry else model.info.get("box")
    if box is None or "grid" not in model.info:
        return None
    lengths = np.diff(parse_box(box, domain.dimensions)).ravel()
    own = parse_grid(model.info["grid"], domain.dimensions)
    sizes = [math.ceil(round(size, 6)) for size in own * (domain.lengths / lengths)]
    return tuple(
        size if size == usual else next_fast_len(max(size, 8), real=True)
        for size, usual in zip(sizes, own, strict=True)
    )


def parse_grid(grid: GridLike, dimensions: int) -> tuple[int, ...]:
    """Nodes per axis, from one number for all or from "64,32"."""
    return whole_numbers(grid, dimensions, "nodes", 4, "--grid 64")


def whole_numbers(
    text: GridLike, dimensions: int, what: str, least: int, example: str
) -> tuple[int, ...]:
    given = text.split(",") if isinstance(text, str) else np.ravel(text).tolist()
    whole = all(isinstance(n, Integral) or str(n).strip().isdecimal() for n in given)
    sizes = tuple(map(int, given)) if whole else ()
    if len(sizes) not in (1, dimensions) or min(sizes) < least:
        raise InputError(
            f"Expected a number of {what}, at least {least}, once or for each of the {dimensions} "
            f"axes, but got {text!r}. Write, for example, {example}."
        )
    return sizes * (dimensions // len(sizes))
