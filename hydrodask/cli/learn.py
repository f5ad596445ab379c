"""`hydrodask learn`: from files or stores to equations and a report."""

from typing import Annotated, Any

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli.console import say
from hydrodask.cli.results import say_candidates, say_result
from hydrodask.cli.setting_options import with_settings
from hydrodask.pipeline.settings import Settings

Out = Annotated[str, typer.Option(metavar="DIR", help="The folder for the results.")]
Sources = Annotated[
    list[str] | None,
    typer.Argument(metavar="SOURCE...", help="Files, folders or stores: each is one run."),
]
ConfigFile = Annotated[
    str | None, typer.Option(metavar="FILE.toml", help="Settings; flags override them.")
]


@with_settings(Settings.__annotations__)
def command(
    out: Out,
    sources: Sources = None,
    config: ConfigFile = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the tasks, memory and disk needed.")
    ] = False,
    *,
    given: dict[str, Any],
    where: dict[str, Any],
) -> None:
    """Learn equations from particles, video or fields, check them by simulation, and report."""
    from hydrodask.pipeline.config import gather
    from hydrodask.pipeline.folder import check_folder, claim
    from hydrodask.pipeline.learning import run
    from hydrodask.pipeline.preparing import source_kinds

    paths, settings, file = gather(sources or (), config, given)
    source_kinds(paths, settings)
    check_folder(out, paths)
    with cluster.session(table=file.cluster, **where):
        if dry_run:
            from hydrodask.pipeline.dry_run import estimate

            say("\n".join(estimate(paths, settings)))
            return
        with claim(out, paths) as folder:
            result = run(paths, settings, folder, config=file, show=say_candidates)
        say_result(result)
