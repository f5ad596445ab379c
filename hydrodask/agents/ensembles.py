"""Many seeds of one particle model, generated in parallel."""

from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any

import xarray as xr

from hydrodask.arguments import whole_number
from hydrodask.errors import InputError
from hydrodask.parallel import map_tasks
from hydrodask.storage import files
from hydrodask.storage.stores import check_output, open_store


def ensemble(
    generator: Callable[..., xr.Dataset],
    *,
    seeds: Iterable[int],
    out: str | PathLike[str],
    **options: Any,
) -> list[xr.Dataset]:
    """Run `generator(**options)` as one Dask task per seed, each into `out`/seed-N.zarr.

    Stores that are already complete are kept, so running it again finishes an interrupted run.
    """
    seeds = [whole_number("a seed", seed, least=0) for seed in seeds]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"Give one or more seeds, each once, not {seeds}.")
    jobs = [(seed, files.join(out, f"seed-{seed}.zarr")) for seed in seeds]
    for _, path in jobs:
        check_output(path, "particles")
    map_tasks("generate seeds", _generate, jobs, generator, options)
    return [open_store(path) for _, path in jobs]


def _generate(
    job: tuple[int, str], generator: Callable[..., xr.Dataset], options: dict[str, Any]
) -> None:
    seed, path = job
    generator(seed=seed, out=path, **options)
