"""`learn`: from sources to candidates, a validated model and a report."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from hydrodask.cluster.checks import check_workers
from hydrodask.errors import InputError
from hydrodask.model.equation import Equation
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.config import CUSTOM_LIBRARY, Config, read_config, write_config
from hydrodask.pipeline.folder import Folder, claim
from hydrodask.pipeline.preparing import Inputs, prepare
from hydrodask.pipeline.result import Result
from hydrodask.pipeline.settings import Discovery, Settings, checked, overridden, part
from hydrodask.pipeline.stages import begin_results, sensitivity_of, store_fields, validation_of
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.discovery import discover
from hydrodask.regression.sensitivity import sensitive_terms
from hydrodask.storage import files
from hydrodask.storage.stores import store_kind

if TYPE_CHECKING:
    from hydrodask.report.tables import References


def learn(
    *sources: Any,
    out: files.PathLike,
    config: files.PathLike | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Read, coarse-grain, discover, validate and report, into the folder `out`.

    Each source is one run, and anything that `read` takes; several are fitted together. `settings`
    are the keywords of `read`, `coarse_grain`, `Library.default`, `discover` and `validate`, with
    `validate=False` and `report=False` to skip those stages. They override the TOML file `config`.
    Called again, it keeps every stage whose inputs have not changed.
    """
    runs, merged, cluster = gather(sources, config, settings)
    with claim(out, paths_among(runs)) as folder:
        return run(runs, merged, folder, cluster=cluster)


def gather(
    sources: Sequence[Any], config: files.PathLike | None, given: Mapping[str, Any]
) -> tuple[list[Any], Settings, dict[str, Any]]:
    """The sources, settings and [cluster] table, with what was given overriding the file."""
    file = read_config(config) if config is not None else Config()
    saved, listed, cluster = file.settings, file.sources, file.cluster
    if not (sources or listed):
        raise InputError("Name a source to learn from: a file, a folder or a store.")
    settings = checked(given)
    if saved.get("library") == CUSTOM_LIBRARY and "library" not in settings:
        raise InputError(
            f"{config} comes from a run with a Library object, which the file cannot hold. Pass "
            "that library to hd.learn again, or delete the line to use the default terms."
        )
    return list(sources or listed), overridden(saved, settings), cluster


def paths_among(sources: Sequence[Any]) -> list[str]:
    return [os.fspath(source) for source in sources if isinstance(source, str | os.PathLike)]


def run(
    sources: Sequence[Any],
    settings: Settings,
    folder: Folder,
    *,
    cluster: Mapping[str, Any] | None = None,
    references: "References | None" = None,
    show: Callable[[Candidates], None] | None = None,
) -> Result:
    """`show` is called with the candidates as soon as there are any, before they are simulated.

    `cluster` is the settings file's table of that name, which the run's own file keeps.
    """
    folder.check_sources(sources)
    check_workers(filter(store_kind, paths_among(sources)), outputs=[folder.path])
    inputs = prepare(sources, settings, folder.store)
    fields = store_fields(inputs, folder)
    candidates = discover(
        fields,
        library=inputs.library,
        cache=folder / names.MOMENTS,
        **part(settings, Discovery, also=["seed"]),
    )
    begin_results(fields, settings, folder)
    chosen = _choices(inputs, candidates, weak=settings.get("weak", False))
    write_config(folder / names.CONFIG, sources, settings, chosen, cluster or {})
    candidates.save(folder / names.CANDIDATES)
    if show:
        show(candidates)

    warnings, validation = [*folder.notes, *candidates.warnings], None
    if settings.get("validate", True):
        validation = validation_of(candidates, fields, settings, folder)
        warnings += validation.warnings
        if validation.best:
            validation.best.save(folder / names.MODEL)
    if not settings.get("report", True):
        return Result(folder.path, fields[0], candidates, validation, warnings, [], None)

    from hydrodask.report.page import write_report

    best = validation.best if validation else None
    shown: Mapping[str, Equation] = best.equations if best else candidates.preferred
    variations = []
    if shown:
        particles = inputs.particles[0]
        variations = sensitivity_of(candidates, shown, fields[0], particles, settings, folder)
    warnings += sensitive_terms(variations)
    report = folder / names.REPORT
    result = Result(folder.path, fields[0], candidates, validation, warnings, variations, report)
    write_report(
        report,
        sources=paths_among(sources),
        fields=fields[0],
        candidates=candidates,
        validation=validation,
        verdict=result.verdict,
        warnings=warnings,
        variations=variations,
        references=references or {},
    )
    return result


def _choices(inputs: Inputs, candidates: Candidates, *, weak: bool) -> dict[str, Any]:
    """The values of the settings that can be automatic, wherever all runs share them."""
    used: dict[str, Any] = {}
    grained = [
        fields.attrs
        for fields, particles in zip(inputs.fields, inputs.particles, strict=True)
        if particles is not None
    ]
    if grained:
        used["sigma"] = grained[0]["sigma"]
    if len(inputs.fields) == 1:
        used["window"] = list(candidates.window)
        if grained:
            used["boundary"] = grained[0]["boundary"]
    if not weak:
        used["cutoff"] = candidates.cutoff
    return used
