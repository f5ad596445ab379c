"""`learn`: from sources to a judged model and a report."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from hydrodask.errors import AccessError, InputError
from hydrodask.estimates.estimate import Question
from hydrodask.estimates.frames import GridFrames
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.concluding import conclude
from hydrodask.pipeline.config import Config, gather
from hydrodask.pipeline.folder import Folder, claim
from hydrodask.pipeline.job import Job, paths_among
from hydrodask.pipeline.result import Result
from hydrodask.pipeline.search import search
from hydrodask.pipeline.settings import Discovery, Settings, Terms, needs_candidates, part
from hydrodask.regression.candidates import Candidates
from hydrodask.regression.discovery import discover
from hydrodask.regression.library_edits import build_library
from hydrodask.storage import files
from hydrodask.terms.library import Library

if TYPE_CHECKING:
    from hydrodask.report.tables import References


def learn(
    *sources: Any,
    out: files.PathLike,
    config: files.PathLike | None = None,
    **settings: Unpack[Settings],
) -> Result:
    """Read, coarse-grain, search for the law, judge it and report, into the folder `out`.

    Args:
        sources: Each is one run, and anything that `read` takes. Several are fitted together.
        out: A new or empty folder, or an earlier run's. Every stage whose inputs have not changed
            is kept, and a model that is replaced moves to the subfolder `earlier`.
        config: A TOML file of settings, such as an earlier run's config.toml.
        settings: Those of docs/reference.md. They override the file.

    Returns:
        The result. Its `model` is there only if its `grade` is "validated"; `closest` is the
        chosen model whatever its grade.
    """
    runs, merged, file = gather(sources, config, settings)
    with claim(out, paths_among(runs)) as folder:
        return run(runs, merged, folder, config=file)


def run(
    sources: Sequence[Any],
    settings: Settings,
    folder: Folder,
    *,
    config: Config | None = None,
    references: "References | None" = None,
    show: Callable[[Candidates], None] | None = None,
) -> Result:
    """`show` is called with the candidates as soon as there are any, if the model is among them."""
    job = Job.prepare(["learn"], sources, settings, folder, config or Config(), code=__name__)
    candidates, notes = candidates_for(job.question, job.inputs.library, folder / names.MOMENTS)
    job.begin(_choices(job, candidates) if candidates else None)
    if candidates:
        candidates.save(folder / names.CANDIDATES)
        if show and needs_candidates(settings):
            show(candidates)
    found = None
    if settings.get("validate", True) or not needs_candidates(settings):
        found = job.saved_search()
        if found is None or found.timed_out:
            found = job.keep(search(job.question, candidates, found))
    return conclude(job, found, candidates, notes=notes, references=references)


def candidates_for(
    question: Question, library: Library | None = None, cache: str | None = None
) -> tuple[Candidates | None, list[str]]:
    """The candidates of the smooth or weak form, or else a note on why there are none."""
    settings, first = question.settings, question.frames[0]
    fields = [run.store.dataset() for run in question.frames if isinstance(run, GridFrames)]
    library = library or build_library(
        first.ranks, first.domain.dimensions, **part(settings, Terms)
    )
    try:
        options = part(settings, Discovery, also=["seed"])
        return discover(fields, library=library, cache=cache, **options), []
    except InputError as error:
        if needs_candidates(settings) or isinstance(error, AccessError):
            raise
        return None, [f"There is no candidates.json, as the smooth form cannot work here. {error}"]


def _choices(job: Job, candidates: Candidates) -> dict[str, Any]:
    """The regression's automatic settings, wherever all runs share them."""
    if not needs_candidates(job.settings):
        return {}
    chosen: dict[str, Any] = {"window": list(candidates.window)} if len(job.fields) == 1 else {}
    return chosen if job.settings.get("weak") else chosen | {"cutoff": candidates.cutoff}
