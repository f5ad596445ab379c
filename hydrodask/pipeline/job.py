"""What `learn`, `fit` and `validate` all begin with: stored fields, and a question about them."""

import os
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from hydrodask.cluster.checks import check_workers
from hydrodask.estimates.estimate import Question
from hydrodask.estimates.frames import GridFrames
from hydrodask.pipeline import folder as names
from hydrodask.pipeline.config import Config, write_config
from hydrodask.pipeline.dry_run import require_room_for
from hydrodask.pipeline.folder import Folder
from hydrodask.pipeline.forms import MODULES
from hydrodask.pipeline.preparing import Inputs, prepare
from hydrodask.pipeline.provenance import Input, changed_inputs, recorded_inputs
from hydrodask.pipeline.search import Search
from hydrodask.pipeline.settings import Settings, files_named
from hydrodask.pipeline.signals import carrying, signals_in, without_their_equations
from hydrodask.pipeline.stages import store_fields
from hydrodask.storage import files
from hydrodask.storage.fields import as_field_store
from hydrodask.storage.fingerprint import stage_key
from hydrodask.storage.particles import as_particle_store
from hydrodask.storage.stores import store_kind
from hydrodask.terms.library import Library
from hydrodask.validation.results import Validation

SEARCH: dict[str, Any] = {"format": "hydrodask-search", "version": 1}
# No verdict depends on these.
_INCIDENTAL = ("report", "time_limit", "chunk_frames")


@dataclass(frozen=True)
class Job:
    """`words` start the command that repeats it. `key` stands for all that its results depend on.

    `checksums` arrive while the work goes on. `before` are those of the folder's last run.
    """

    words: tuple[str, ...]
    sources: Sequence[Any]
    settings: Settings
    config: Config
    folder: Folder
    inputs: Inputs
    fields: list[xr.Dataset]
    question: Question
    key: str
    checksums: Future[list[Input]]
    before: list[Input]
    equations: Mapping[str, Any] | None

    @classmethod
    def prepare(
        cls,
        words: Sequence[str],
        sources: Sequence[Any],
        settings: Settings,
        folder: Folder,
        config: Config,
        *,
        code: str,
        equations: Mapping[str, Any] | None = None,
    ) -> "Job":
        """`code` names the module that does the work. `equations` are the user's own, if any."""
        deadline = time.time() + settings.get("time_limit", float("inf"))
        folder.check_sources(sources)
        check_workers(filter(store_kind, paths_among(sources)), outputs=[folder.path])
        inputs, before = prepare(sources, settings, folder.store), recorded_inputs(folder)
        require_room_for(inputs, settings, folder)
        fields = store_fields(inputs, folder)
        imported = [f if p is None else p for p, f in zip(inputs.particles, fields, strict=True)]
        read = [*sources, *files_named(settings)]
        pool = ThreadPoolExecutor(1)
        checksums = pool.submit(_checksums, read, imported, folder.path, before)
        pool.shutdown(wait=False)
        stores = [as_field_store(each) for each in fields]
        particles = [as_particle_store(each) for each in inputs.particles if each is not None]
        question = Question(
            tuple(map(GridFrames, stores)),
            tuple(particles) if len(particles) == len(stores) else (),
            without_their_equations(settings, stores[0].ranks),
            deadline,
        )
        states = [store.state() for store in stores]
        key = stage_key(
            [code, *MODULES], words[0], states, _decisive(settings), files.plain(equations)
        )
        parts = (inputs, fields, question, key, checksums, before, equations)
        return cls(tuple(words), sources, settings, config, folder, *parts)

    def begin(self, chosen: Mapping[str, Any] | None = None) -> None:
        """Move another run's results away, and save the settings. `chosen` were automatic."""
        self.folder.begin(self.key)
        chosen = self._chosen_for_fields() | dict(chosen or {})
        path, inputs = self.folder / names.CONFIG, self.checksums.result()
        write_config(
            path, self.sources, self.settings, chosen, self.config.cluster, inputs, self.equations
        )

    def saved_search(self) -> Search | None:
        """What an earlier run of this job found, to its end or to its time limit."""
        folder = self.folder
        if not folder.reusable("search", self.key, (names.SEARCH, *names.VALIDATION)):
            return None
        return read_search(folder, Validation.load(folder / names.VALIDATION[0]))

    def keep(self, found: Search) -> Search:
        """Save a new search, in place of all that followed from the last."""
        folder, found = self.folder, self._with_preparation(found)
        folder.retire(
            *(name for name in names.RESULTS if name not in (names.CONFIG, names.CANDIDATES))
        )
        found.validation.save(folder / names.VALIDATION[0])
        files.write_json(folder / names.SEARCH, SEARCH | found.to_json())
        folder.finished("search", self.key)
        return found

    def changes(self) -> list[str]:
        """A warning for each input that differs from the one that is being repeated."""
        inputs = self.checksums.result()
        if self.config.inputs:
            return changed_inputs(inputs, self.config.inputs, "the run that wrote these settings")
        return changed_inputs(inputs, self.before, "the last run in this folder")

    def _with_preparation(self, search: Search) -> Search:
        """The chosen model keeps its signals, and how its fields were made, for `simulate`."""
        validation, preparation = search.validation, dict(self.inputs.preparation)
        if not (trial := validation.trial):
            return search
        model = carrying(trial.model, signals_in(self.settings))
        if self.question.particles and model.info.get("sigma"):
            preparation["sigma"] = model.info["sigma"]
        marked = replace(
            trial,
            model=model.replace(
                info=model.info | ({"preparation": preparation} if preparation else {})
            ),
        )
        trials = tuple(marked if each is trial else each for each in validation.trials)
        return replace(search, validation=replace(validation, trials=trials))

    def _chosen_for_fields(self) -> dict[str, Any]:
        pairs = zip(self.fields, self.inputs.particles, strict=True)
        grained = [fields.attrs for fields, particles in pairs if particles is not None]
        chosen = {"sigma": grained[0]["sigma"]} if grained else {}
        if grained and len(self.fields) == 1:
            chosen["boundary"] = grained[0]["boundary"]
        return chosen


def read_search(folder: Folder, validation: Validation) -> Search:
    return Search.from_json(files.read_json(folder / names.SEARCH, **SEARCH), validation)


def paths_among(sources: Sequence[Any]) -> list[str]:
    return [os.fspath(source) for source in sources if isinstance(source, str | os.PathLike)]


def described(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as JSON holds them."""
    library = settings.get("library")
    if isinstance(library, Library):
        terms = {name: list(map(str, each)) for name, each in library.equations.items()}
        fixed = {n: {str(t): v for t, v in each.items()} for n, each in library.fixed.items()}
        settings = {**settings, "library": {"terms": terms, "fixed": fixed}}
    return files.plain(settings)


def _decisive(settings: Settings) -> dict[str, Any]:
    given = described({"seed": 0, "validate": True, **settings})
    return {name: value for name, value in given.items() if name not in _INCIDENTAL}


def _checksums(
    sources: Sequence[Any], imported: Sequence[xr.Dataset], out: str, before: Sequence[Input]
) -> list[Input]:
    return [
        Input.of_path(os.fspath(source), out, before)
        if isinstance(source, str | os.PathLike)
        else Input.of_store(imported[run].encoding["source"])
        for run, source in enumerate(sources)
    ]
