"""Fields to candidate equations."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from hydrodask.errors import InputError
from hydrodask.fields.species import check_same_species
from hydrodask.regression.assumptions import broken_assumptions
from hydrodask.regression.auto_settings import check_record, plan_runs
from hydrodask.regression.build_candidates import CRITERION, RESAMPLING, Selection, rank
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.evidence import Evidence
from hydrodask.regression.forms.strong import pointwise_moments
from hydrodask.regression.forms.weak.integrands import Integrands
from hydrodask.regression.forms.weak.reduction import weak_moments
from hydrodask.regression.forms.weak.supports import choose_supports
from hydrodask.regression.library_edits import Edits, build_library
from hydrodask.regression.plan import TILES_PER_AXIS, TIME_BLOCKS
from hydrodask.regression.stability_selection import IMPORTANCE, SUBSAMPLES
from hydrodask.regression.uncertainty import FEWEST_BLOCKS
from hydrodask.storage import files
from hydrodask.storage.fields import FieldStore, as_field_store
from hydrodask.storage.fingerprint import stage_key
from hydrodask.storage.layout import field_ranks
from hydrodask.terms.library import Library

_MOMENT_BYTES = 2**26


def discover(
    fields: xr.Dataset | Sequence[xr.Dataset],
    *,
    chiral: bool = False,
    library: Library | str | None = None,
    add: Edits = (),
    remove: Edits = (),
    fix: Edits = (),
    window: Sequence[float] | None = None,
    cutoff: float | None = None,
    weak: bool = False,
    criterion: str = CRITERION,
    resampling: str = RESAMPLING,
    subsamples: int = SUBSAMPLES,
    importance: float = IMPORTANCE,
    seed: int = 0,
    cache: files.PathLike | None = None,
) -> Candidates:
    """Find equations of growing complexity for each field, by stability selection.

    Args:
        fields: From `coarse_grain`, `read` or `simulate`. A list is several runs in one fit.
        chiral: Allow terms that break mirror symmetry in the default library.
        library: A `Library`, or the name of a preset. By default it follows from the fields.
        add: Further terms, each as "equation: term".
        remove: Terms to leave out, likewise.
        fix: Known coefficients, each as "equation: term = value".
        window: The first and last time to learn from. By default the record's relaxation.
        cutoff: The highest angular frequency kept. By default it is read off the spectrum.
        weak: Integrate against test functions instead of differentiating. For noisy fields.
        criterion: What marks a candidate as preferred: "bic" or "cv".
        resampling: "blocks" of correlated rows, or "points", whose errors are too small.
        subsamples: How many halves of the data vote on each term.
        importance: The share of those votes that a term needs.
        seed: For the choice of halves.
        cache: A file to keep the moments in. Without one, the last few stay in memory. Either
            way, a later call on the same data with some of the same terms does not read the data.
            The weak form needs all the same terms for that.
    """
    selection = Selection(subsamples, importance, criterion, resampling, seed)
    datasets = [fields] if isinstance(fields, xr.Dataset) else fields
    if not (isinstance(datasets, Sequence) and datasets and all(map(_has_fields, datasets))):
        raise InputError(
            "Expected fields from hd.coarse_grain, hd.read or hd.simulate, or a list of them. "
            "Particles go through hd.coarse_grain first, and files and arrays through hd.read."
        )
    check_alike(datasets)
    for dataset in datasets:
        check_record(np.atleast_1d(dataset["time"].to_numpy()), window, cutoff)
    ranks, dimensions = field_ranks(datasets[0]), len(datasets[0].attrs["box"])
    terms = build_library(
        ranks, dimensions, library, add=add, remove=remove, fix=fix, chiral=chiral
    )
    stores = [as_field_store(dataset) for dataset in datasets]
    found = rank(_evidence(stores, terms, window, cutoff, weak, selection, cache), terms, selection)
    if not found.obstacle:
        for store, span in zip(stores, found.windows, strict=True):
            broken = broken_assumptions(store, terms, span)
            found.warnings.extend(each for each in broken if each not in found.warnings)
    return found


def shared_traits(dataset: xr.Dataset) -> dict[str, object]:
    """What two runs must have in common for their coefficients to mean the same."""
    return {
        "fields": field_ranks(dataset),
        "dimensions": len(dataset.attrs["box"]),
        "σ": dataset.attrs.get("sigma"),
        "length unit": dataset.attrs.get("length_unit") or None,
        "time unit": dataset.attrs.get("time_unit") or None,
    }


def check_alike(datasets: Sequence[xr.Dataset]) -> None:
    """Runs may differ in length, box and density, but not in what their coefficients would mean."""
    check_same_species(datasets)
    first = shared_traits(datasets[0])
    for number, dataset in enumerate(datasets[1:], start=2):
        for name, value in shared_traits(dataset).items():
            if value != first[name]:
                raise InputError(
                    f"Runs in one fit must share their {name}, but run 1 has {first[name]} and run "
                    f"{number} has {value}. Read and coarse-grain them with the same options."
                )


def time_blocks(library: Library) -> int:
    """Fewer for a very large library, whose moments would otherwise not be small."""
    dimensions = library.space.dimensions
    block_bytes = 8 * sum((len(terms) + 1) ** 2 for terms in library.equations.values())
    affordable = _MOMENT_BYTES // (block_bytes * TILES_PER_AXIS[dimensions] ** dimensions)
    return max(min(TIME_BLOCKS, affordable), FEWEST_BLOCKS)


def _has_fields(dataset: object) -> bool:
    return (
        isinstance(dataset, xr.Dataset)
        and "observation" not in dataset.dims
        and "time" in dataset.coords
        and "box" in dataset.attrs
    )


def _evidence(
    stores: Sequence[FieldStore],
    library: Library,
    window: Sequence[float] | None,
    cutoff: float | None,
    weak: bool,
    selection: Selection,
    cache: files.PathLike | None,
) -> Evidence:
    names, blocks = tuple(library.space.ranks), time_blocks(library)
    shuffle_seed = selection.seed if selection.resampling == "points" else None
    span = None if window is None else [float(time) for time in window]
    states = [store.state() for store in stores]
    # The weak form's test functions and weights depend on the whole library.
    form = weak and {field: list(map(str, terms)) for field, terms in library.equations.items()}
    key = stage_key(__name__, states, names, span, cutoff, form, shuffle_seed, blocks)
    if earlier := Evidence.recall(key, library, cache):
        return earlier
    runs, surveys, remarks = plan_runs(stores, names, window=window, cutoff=cutoff, weak=weak)
    if weak:
        integrands = Integrands.of(library.equations, library.space)
        keep_cutoff = cutoff is not None or "sigma" in stores[0].attrs
        supports = choose_supports(runs, integrands, remarks, keep_cutoff=keep_cutoff)
        runs = [each.run for each in supports]
        moments, noise = weak_moments(
            supports, integrands, time_blocks=blocks, shuffle_seed=shuffle_seed
        )
    else:
        moments = pointwise_moments(
            runs, library.equations, library.space, time_blocks=blocks, shuffle_seed=shuffle_seed
        )
        noise = {}
    evidence = Evidence.gather(
        key, library, moments, runs, surveys[0], remarks, noise, "weak" if weak else "smooth"
    )
    evidence.remember(cache)
    return evidence
