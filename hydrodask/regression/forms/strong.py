"""The library evaluated on the fields, a slab of rows at a time, and reduced to moments."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from hydrodask.fields.derivatives import Sampler
from hydrodask.fields.smoothing import Window
from hydrodask.parallel import reduce_tasks
from hydrodask.regression.block_sums import BlockSums
from hydrodask.regression.moments import RANDOM_GROUPS, BlockLayout, Moments
from hydrodask.regression.plan import Run
from hydrodask.terms.expansion import Polynomial, expand
from hydrodask.terms.expression import Term
from hydrodask.terms.parser import parse
from hydrodask.terms.program import Program
from hydrodask.terms.space import Space

# A velocity is not used where the density is below this share of a typical particle's surroundings.
LEAST_DENSITY = 0.1
_RATE = "d/dt "
_POINTS = "number of points"
_SLAB_POINTS = 2**13


@dataclass(frozen=True, eq=False)
class Columns:
    """Every equation's terms and its rate of change, as one program.

    The program's outputs `spans[field]` are that equation's columns, the target last, for each
    tensor component in turn. Stacking components gives a term one coefficient for all of them.
    """

    program: Program
    spans: dict[str, slice]
    widths: dict[str, int]

    @classmethod
    def compile(cls, equations: Mapping[str, Sequence[Term]], space: Space) -> "Columns":
        polynomials: list[Polynomial] = []
        spans = {}
        for field, terms in equations.items():
            expansions = [expand(term, space) for term in terms]
            start = len(polynomials)
            for index, own in expand(parse(field, space), space).items():
                rate: Polynomial = {
                    (jet._replace(field=_RATE + field),): factor for (jet,), factor in own.items()
                }
                polynomials += [*(expansion[index] for expansion in expansions), rate]
            spans[field] = slice(start, len(polynomials))
        widths = {field: len(terms) + 1 for field, terms in equations.items()}
        return cls(Program.compile(polynomials), spans, widths)

    def evaluate(
        self, sampler: Sampler, times: slice, order: np.ndarray | None = None
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each equation's (component, column, point), and which points count; the rest are zero.

        `order` rearranges the points, which otherwise run over time and then the lattice.
        """
        jets = self.program.jets
        plain = [i for i, jet in enumerate(jets) if not jet.field.startswith(_RATE)]
        rates = [i for i in range(len(jets)) if i not in plain]
        components = [(jets[i].field.removeprefix(_RATE), jets[i].component) for i in rates]
        arrays, usable = sampler.sample(times, [jets[i] for i in plain], components, LEAST_DENSITY)
        order = np.arange(arrays[0].size) if order is None else order
        values = np.empty((len(jets), len(order)))
        for row, array in zip(plain + rates, arrays, strict=True):
            array.take(order, out=values[row], mode="clip")
        result = self.program.run(values)
        counted = np.ones(len(order), dtype=bool) if usable is None else usable.take(order)
        if usable is not None:
            result *= counted
        return {
            field: result[span].reshape(-1, self.widths[field], len(order))
            for field, span in self.spans.items()
        }, counted


@dataclass(frozen=True, eq=False)
class _Piece:
    """One task: a window, its sample times, and the time block of each."""

    run: int
    window: Window
    times: np.ndarray
    blocks: np.ndarray


def pointwise_moments(
    runs: Sequence[Run],
    equations: Mapping[str, Sequence[Term]],
    space: Space,
    *,
    time_blocks: int,
    shuffle_seed: int | None = None,
) -> dict[str, Moments]:
    """With a `shuffle_seed`, blocks are random groups of rows, as if rows were independent."""
    columns = Columns.compile(equations, space)
    pieces, layouts = [], []
    for index, run in enumerate(runs):
        windows = run.windows
        times = [run.times(window) for window in windows]
        edges = np.cumsum([0, *map(len, times)])
        layout = run.layout(int(edges[-1]), time_blocks)
        layouts.append(layout if shuffle_seed is None else BlockLayout(1, (RANDOM_GROUPS,)))
        for window, own, first in zip(windows, times, edges, strict=False):
            blocks = (first + np.arange(len(own))) * layouts[-1].times // edges[-1]
            pieces.append(_Piece(index, window, own, blocks))
    total = reduce_tasks(
        "evaluate terms", _reduce, pieces, BlockSums.__add__, runs, layouts, columns, shuffle_seed
    ).spanning(0, sum(layout.size for layout in layouts))
    points = total.arrays[_POINTS]
    return {
        field: Moments(
            total.arrays[field], points * space.dimensions ** space[field].rank, tuple(layouts)
        )
        for field in columns.widths
    }


def _reduce(
    piece: _Piece,
    runs: Sequence[Run],
    layouts: Sequence[BlockLayout],
    columns: Columns,
    shuffle_seed: int | None,
) -> BlockSums:
    """Gram matrices and point counts of the blocks that one window touches."""
    run, tiles = runs[piece.run], layouts[piece.run].tiles
    points, groups = run.points, math.prod(tiles)
    shape = tuple(map(len, points))
    sampler = run.sampler(piece.window, piece.times, points)
    blocks = piece.blocks - piece.blocks[0]
    grams = {f: np.zeros((blocks[-1] + 1, groups, n, n)) for f, n in columns.widths.items()}
    counts = np.zeros((blocks[-1] + 1, groups))
    random = np.random.default_rng([shuffle_seed or 0, piece.run, piece.window.start])
    slab = max(_SLAB_POINTS // math.prod(shape), 1)
    for block, members in groupby(range(len(blocks)), key=blocks.__getitem__):
        samples = list(members)
        for start in samples[::slab]:
            times = slice(start, min(start + slab, samples[-1] + 1))
            size = (times.stop - start) * math.prod(shape)
            if shuffle_seed is None:
                order = _by_tile(times.stop - start, shape, tiles)
            else:
                order = random.permutation(size)[: size - size % groups]
            values, counted = columns.evaluate(sampler, times, order)
            counts[block] += counted.reshape(groups, -1).sum(axis=1)
            for field, each in values.items():
                rows = each.reshape(*each.shape[:2], groups, -1).swapaxes(1, 2)
                grams[field][block] += (rows @ rows.swapaxes(2, 3)).sum(axis=0)
    first = sum(layout.size for layout in layouts[: piece.run]) + int(piece.blocks[0]) * groups
    arrays = {field: gram.reshape(-1, *gram.shape[2:]) for field, gram in grams.items()}
    return BlockSums(first, {**arrays, _POINTS: counts.ravel()})


def _by_tile(times: int, shape: tuple[int, ...], tiles: tuple[int, ...]) -> np.ndarray:
    """The order that puts each tile's points, at all these times, side by side."""
    split = [n for size, count in zip(shape, tiles, strict=True) for n in (count, size // count)]
    index = np.arange(times * math.prod(shape)).reshape(times, *split)
    return index.transpose(*range(1, index.ndim, 2), *range(0, index.ndim, 2)).ravel()
