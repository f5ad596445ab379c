"""All that was measured on the fields. Selection needs nothing else, so it can be reused."""

import io
import json
import math
import zipfile
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from hydrodask.estimates.frames import GridFrames
from hydrodask.fields.spectra import Spectrum, Survey
from hydrodask.regression.auto_settings import Remarks
from hydrodask.regression.moments import BlockLayout, Moments
from hydrodask.regression.plan import Run
from hydrodask.storage import files
from hydrodask.terms.expansion import expand
from hydrodask.terms.library import Library

# A column smaller than this, against the size of its factors, is rounding error.
_ROUNDING = 1e-13
_REMEMBERED = 4
_recent: "OrderedDict[str, Evidence]" = OrderedDict()


@dataclass(frozen=True, eq=False)
class Evidence:
    """`key` identifies the data and the settings; `terms` names the columns of each `moments`.

    `spans` and `wavenumbers` have an entry per run. `info` describes the first run, for models.
    `noise` holds what white noise is expected to add to each Gram matrix, where it was measured.
    `runs` holds the identity of each run, and `form` is "smooth" or "weak".
    """

    key: str
    terms: dict[str, list[str]]
    moments: dict[str, Moments]
    spans: list[tuple[float, float]]
    cutoff: float
    wavenumbers: list[tuple[float, ...]]
    spectrum: Spectrum
    remarks: Remarks
    info: dict[str, Any]
    noise: dict[str, np.ndarray]
    runs: list[str]
    form: str

    @classmethod
    def gather(
        cls,
        key: str,
        library: Library,
        moments: Mapping[str, Moments],
        runs: Sequence[Run],
        survey: Survey,
        remarks: Remarks,
        noise: Mapping[str, np.ndarray] | None = None,
        form: str = "smooth",
    ) -> "Evidence":
        store, names = runs[0].store, runs[0].names
        attrs = store.attrs
        info = {
            **{
                name: attrs[name]
                for name in ("length_unit", "time_unit", "sigma")
                if attrs.get(name)
            },
            "box": [list(pair) for pair in store.domain.bounds],
            "boundary": list(store.domain.boundaries),
            "grid": [len(nodes) for nodes in store.nodes],
            "means": {name: survey.means[name] for name in names if name in survey.means},
            "scales": {name: survey.scales[name] for name in names},
            "field_units": {name: store.variable_attrs[name].get("units", "") for name in names},
        }
        if not store.domain.is_plain:
            info["geometry"] = store.domain.to_attrs()
        terms = {field: list(map(str, each)) for field, each in library.equations.items()}
        spans, wavenumbers = [run.span for run in runs], [run.wavenumbers for run in runs]
        return cls(
            key,
            terms,
            dict(moments),
            spans,
            runs[0].cutoff,
            wavenumbers,
            survey.temporal,
            remarks,
            info,
            dict(noise or {}),
            [GridFrames(run.store).identity for run in runs],
            form,
        )

    def restricted(self, library: Library) -> "Evidence | None":
        """The evidence for this library's terms, if they have all been evaluated."""
        terms = {field: list(map(str, each)) for field, each in library.equations.items()}
        if any(not set(each) <= set(self.terms.get(field, ())) for field, each in terms.items()):
            return None
        moments, noise = {}, {}
        for field, each in terms.items():
            index = np.array([*map(self.terms[field].index, each), -1])
            whole = self.moments[field]
            moments[field] = whole.with_gram(_columns(whole.gram, index))
            if field in self.noise:
                noise[field] = _columns(self.noise[field], index)
        return replace(self, terms=terms, moments=moments, noise=noise)

    def rounding(self, library: Library, field: str) -> np.ndarray:
        """For each term, the summed square that rounding alone would give its column."""
        sides = [upper - lower for lower, upper in self.info["box"]]
        finest = max(
            math.pi * size / side for size, side in zip(self.info["grid"], sides, strict=True)
        )
        sizes = []
        for term in library.equations[field]:
            monomials = (each for part in expand(term, library.space).values() for each in part)
            factors = (self.info["scales"][jet.field] for jet in next(monomials, ()))
            sizes.append(math.prod(factors) * finest**term.derivative_order)
        return self.moments[field].rows.sum() * (_ROUNDING * np.array(sizes)) ** 2

    def remember(self, path: files.PathLike | None) -> None:
        _recent[self.key] = self
        while len(_recent) > _REMEMBERED:
            _recent.popitem(last=False)
        if path is not None:
            files.write_bytes(path, self._to_bytes())

    @staticmethod
    def recall(key: str, library: Library, path: files.PathLike | None) -> "Evidence | None":
        """Earlier evidence that covers this library: from the file if one is named, else memory."""
        found = _recent.get(key) if path is None else _read(path)
        return found.restricted(library) if found and found.key == key else None

    @staticmethod
    def load(path: files.PathLike) -> "Evidence | None":
        """Whatever the file holds, or None if it cannot be read."""
        return _read(path)

    def _to_bytes(self) -> bytes:
        header = {
            **{
                name: getattr(self, name)
                for name in ("key", "terms", "spans", "cutoff", "wavenumbers", "info")
            },
            "runs": self.runs,
            "form": self.form,
            "remarks": asdict(self.remarks),
            "layouts": [asdict(layout) for layout in next(iter(self.moments.values())).layouts],
        }
        arrays: dict[str, Any] = {"header": np.array(json.dumps(header)), **vars(self.spectrum)}
        for field, moments in self.moments.items():
            arrays.update({f"gram.{field}": moments.gram, f"rows.{field}": moments.rows})
        arrays.update({f"noise.{field}": gram for field, gram in self.noise.items()})
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()


def _columns(grams: np.ndarray, index: np.ndarray) -> np.ndarray:
    # In the layout of fresh moments, so that sums run in the same order and give the same digits.
    return np.ascontiguousarray(grams[:, index[:, None], index])


def _read(path: files.PathLike) -> Evidence | None:
    """The file is only a cache, so one that cannot be read is made again."""
    if not files.exists(path):
        return None
    try:
        with np.load(io.BytesIO(files.read_bytes(path)), allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
            layouts = tuple(
                BlockLayout(each["times"], tuple(each["tiles"])) for each in header["layouts"]
            )
            return Evidence(
                header["key"],
                header["terms"],
                {
                    f: Moments(arrays[f"gram.{f}"], arrays[f"rows.{f}"], layouts)
                    for f in header["terms"]
                },
                [(start, stop) for start, stop in header["spans"]],
                header["cutoff"],
                [tuple(limits) for limits in header["wavenumbers"]],
                Spectrum(arrays["frequency"], arrays["power"]),
                Remarks(**header["remarks"]),
                header["info"],
                {f: arrays[f"noise.{f}"] for f in header["terms"] if f"noise.{f}" in arrays},
                header["runs"],
                header["form"],
            )
    except (ValueError, KeyError, TypeError, EOFError, OSError, zipfile.BadZipFile):
        return None
