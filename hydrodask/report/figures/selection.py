"""How terms were selected, and how much the settings mattered."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hydrodask.errors import InputError
from hydrodask.regression.candidates import Candidate, Candidates
from hydrodask.regression.sensitivity import Variation
from hydrodask.regression.stability_selection import StabilityPath
from hydrodask.report.figures import canvas, layout, style
from hydrodask.report.figures.layout import Margins, Place
from hydrodask.report.notation import units_of, with_unit
from hydrodask.terms.errors import choices

SETTING_NAMES = {"sigma": "σ", "cutoff": "cut-off"}
_PATH_TERMS = 14
# In font sizes.
_ROW_HEIGHT = 1.6
_RATIOS = (-1.0, 3.0)


def stability_path(
    candidates: Candidates,
    field: str | None = None,
    *,
    cmap: style.Shades = "Blues",
    **place: Unpack[Place],
) -> Figure:
    """How often each term is kept as the threshold falls, beside what each candidate explains.

    There is a row for each equation, unless `field` names one.
    """
    if field is not None and field not in candidates.equations:
        raise InputError(
            f"There is no equation for {field!r}. {choices(field, candidates.equations)}"
        )
    rows = {
        name: _leading_terms(candidates, name)
        for name in ([field] if field else candidates.equations)
    }
    labels = _margin([text for each in rows.values() for text in each.values()])
    figure, axes = layout.panels(
        2 * len(rows),
        layout.across(place, 2, labels=labels),
        place,
        height=max(_ROW_HEIGHT * layout.em() * max(map(len, rows.values())), 1.4),
        margins=Margins(left=labels, gaps=(1.6, 0.85)),
    )
    for (left, right), (name, terms) in zip(axes.reshape(-1, 2), rows.items(), strict=True):
        canvas.label(left, x="threshold", title=f"Stability path for {canvas.symbol(name)}")
        _draw_path(left, candidates.paths[name], terms, cmap)
        canvas.label(right, x="terms", y="R²", title=f"Candidates for {canvas.symbol(name)}")
        _draw_scores(right, candidates[name])
    return figure


def temporal_spectrum(candidates: Candidates, **place: Unpack[Place]) -> Figure:
    """The power of the data's temporal modes, and the cut-off above which they were dropped."""
    spectrum, cutoff = candidates.evidence.spectrum, candidates.cutoff
    figure, (axes,) = layout.panels(1, 1, place, height=2.0, margins=Margins(layout.NARROW))
    frequency = with_unit("angular frequency", units_of(candidates.info)[1], "rad/")
    canvas.label(axes, x=frequency, y="share of the variation", title="Temporal modes")
    seen = spectrum.power > 0
    if seen.sum() < 2:
        canvas.remark(axes, "the fields do not change")
        return figure
    axes.loglog(spectrum.frequency[seen], spectrum.power[seen], color=style.colour(0))
    top = max(spectrum.frequency[-1], 1.1 * cutoff)
    axes.axvspan(cutoff, top, color=style.faint(), alpha=0.35, lw=0)
    axes.axvline(cutoff, color=style.colour(1), label=f"cut-off {cutoff:.3g}")
    axes.set_xlim(right=top)
    canvas.decade_ticks(axes.xaxis)
    canvas.decade_ticks(axes.yaxis)
    canvas.legend(axes, "lower left")
    return figure


def spectral_entropy(fields: xr.Dataset, **place: Unpack[Place]) -> Figure:
    """How much of the particles' spatial information a kernel of each width keeps."""
    if "width_scan" not in fields.attrs:
        raise InputError("Only fields from hd.coarse_grain have a kernel width to scan.")
    scan, sigma = fields.attrs["width_scan"], fields.attrs["sigma"]
    figure, (axes,) = layout.panels(1, 1, place, height=2.0, margins=Margins(layout.NARROW))
    axes.semilogx(scan["sigma"], scan["entropy"], ".-", color=style.colour(0))
    axes.axvline(sigma, color=style.colour(1), label=f"σ = {sigma:.3g}")
    axes.set_ylim(0, 1.02 * max(1, *scan["entropy"]))
    width = with_unit("kernel width σ", units_of(fields.attrs)[0])
    canvas.label(axes, x=width, y="share of the entropy", title="Spectral entropy")
    canvas.decade_ticks(axes.xaxis)
    canvas.legend(axes, "lower left")
    return figure


def sensitivity(variations: Sequence[Variation], **place: Unpack[Place]) -> Figure:
    """Each learned coefficient at other settings, as a multiple of its value at those used."""
    bases = {each.setting: each for each in variations if each.factor == 1}
    rows = [
        (name, entry)
        for base in list(bases.values())[:1]
        for name, equation in base.equations.items()
        for entry in equation.entries
        if entry.coefficient and not entry.fixed
    ]
    names = [f"{canvas.symbol(name)}:  {entry.term.pretty}" for name, entry in rows]
    columns = layout.across(place, len(bases) or 1, labels=_margin(names))
    figure, axes = layout.panels(
        len(bases) or 1,
        columns,
        place,
        height=max(_ROW_HEIGHT * layout.em() * len(rows), 0.7),
        margins=Margins(left=_margin(names), gaps=(0.3, 0)),
    )
    if not rows:
        canvas.remark(axes[0], "no coefficient was learned")
        return figure
    spread = np.array([2 * (entry.stderr or 0) / abs(entry.coefficient) for _, entry in rows])
    places, widest = np.arange(len(rows)), 0.3
    for panel, setting in zip(axes, bases, strict=True):
        panel.barh(places, 2 * spread, 0.6, 1 - spread, color=style.faint(), alpha=0.6)
        panel.axvline(1, color=style.ink(), lw=0.7)
        for other in (each for each in variations if each.setting == setting and each.factor != 1):
            ratios = np.clip(
                [
                    other.equations[name].coefficients.get(str(entry.term), 0) / entry.coefficient
                    for name, entry in rows
                ],
                *_RATIOS,
            )
            widest = max(widest, np.abs(ratios - 1).max())
            marker, colour = ("v", style.colour(0)) if other.factor < 1 else ("^", style.colour(1))
            panel.plot(ratios, places, marker, ms=5, color=colour, label=f"{other.value:.3g}")
        title = f"{SETTING_NAMES[setting]} (used: {bases[setting].value:.3g})"
        canvas.label(panel, x="coefficient, relative", title=title)
        _name_rows(panel, names if panel is axes[0] or columns == 1 else [""] * len(names))
        if panel.get_legend_handles_labels()[0]:
            canvas.legend_above(panel)
    for panel in axes:
        panel.set_xlim(1 - 1.08 * widest, 1 + 1.08 * widest)
    return figure


def _leading_terms(candidates: Candidates, field: str) -> dict[int, str]:
    """The terms that are kept most, by their place in the library."""
    kept, terms = (
        candidates.paths[field].importance.sum(axis=0),
        candidates.library.equations[field],
    )
    order = np.argsort(-kept, kind="stable")[:_PATH_TERMS].tolist()
    return {column: terms[column].pretty for column in order if kept[column] > 0}


def _draw_path(axes: Axes, path: StabilityPath, terms: dict[int, str], cmap: style.Shades) -> None:
    if not terms:
        canvas.remark(axes, "no term was kept")
        return
    image = axes.pcolormesh(
        _geometric_edges(path.thresholds),
        np.arange(len(terms) + 1) - 0.5,
        path.importance[:, list(terms)].T,
        cmap=style.shades(cmap or "Blues"),
        vmin=0,
        vmax=1,
    )
    axes.set(xscale="log", xlim=path.thresholds[[0, -1]])
    canvas.decade_ticks(axes.xaxis)
    _name_rows(axes, list(terms.values()))
    canvas.colour_bar(image, np.array([axes]), "share of subsamples")


def _draw_scores(axes: Axes, each: Sequence[Candidate]) -> None:
    if not each:
        canvas.remark(axes, "none")
        return
    sizes, held_out = [len(one.entries) for one in each], [one.r2_held_out for one in each]
    axes.plot(sizes, [one.r2 for one in each], ".-", color=style.faint(), label="fitted")
    axes.plot(sizes, held_out, "o-", ms=3.5, color=style.colour(0), label="held out")
    for size, score, one in zip(sizes, held_out, each, strict=True):
        if one.preferred:
            axes.plot(size, score, "o", ms=10, mfc="none", color=style.colour(1), label="preferred")
    # The whole range, so that a poor fit looks poor.
    axes.set(ylim=(-0.04, 1.06), xlim=(0, max(sizes) + 1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    canvas.legend(axes, "lower right" if held_out[-1] > 0.5 else "upper right")


def _geometric_edges(centres: np.ndarray) -> np.ndarray:
    step = centres[1] / centres[0]
    return np.append(centres, centres[-1] * step) / np.sqrt(step)


def _margin(names: Sequence[str]) -> float:
    return float(np.clip(0.3 + 0.64 * layout.em() * max(map(len, names), default=0), 0.7, 3.0))


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(
        range(len(names)),
        [canvas.plain(name) for name in names],
        color=style.ink(),
        **style.letters("".join(names)),
    )
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
