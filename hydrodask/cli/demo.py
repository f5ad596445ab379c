"""`hydrodask demo`: the paper's chiral particles, from simulation to report."""

from typing import Annotated

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli.results import say_candidates, say_comparison, say_result


def command(
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the results.")] = "demo",
    seed: Annotated[int, typer.Option(min=0, help="Seeds the particles and the fit.")] = 0,
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer particles, a shorter run, little calibration.")
    ] = False,
    scheduler: cluster.Scheduler = None,
    workers: cluster.Workers = None,
) -> None:
    """Simulate chiral particles, learn their equations, check them, and write a report."""
    from hydrodask.pipeline.folder import check_folder

    check_folder(out)
    with cluster.session(scheduler=scheduler, workers=workers, outputs=[out]):
        from hydrodask.pipeline.demonstration import demonstrate

        result, references = demonstrate(out, seed=seed, quick=quick, show=say_candidates)
    say_comparison(result.candidates, references)
    say_result(result)
