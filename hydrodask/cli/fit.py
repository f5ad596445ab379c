"""`hydrodask fit` and `hydrodask validate`: your own equations against your data."""

from typing import Annotated, Any

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli.learn import ConfigFile, Out, Sources
from hydrodask.cli.results import say_result
from hydrodask.cli.setting_options import with_settings
from hydrodask.pipeline.settings import FOR_OWN_MODEL

EQUATIONS_HELP = 'Equations such as "dt(u) = D*lap(u) - k*u", a file of them, or a model file.'
Start = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="A starting value. Repeatable.")
]
Fix = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="A known value. Repeatable.")
]


@with_settings(FOR_OWN_MODEL)
def command(
    model: Annotated[str, typer.Argument(help=EQUATIONS_HELP)],
    out: Out,
    sources: Sources = None,
    start: Start = None,
    fix: Fix = None,
    config: ConfigFile = None,
    *,
    given: dict[str, Any],
    where: dict[str, Any],
) -> None:
    """Fit the unknowns of your own equations, with errors, a verdict and a report."""
    from hydrodask.fitting.equations import read_equations
    from hydrodask.pipeline.folder import check_folder, claim
    from hydrodask.pipeline.own_model import gather_for, named_values, run_fit

    paths, settings, file = gather_for(read_equations(model), sources or (), config, given)
    values = {"start": named_values("start", start), "fixed": named_values("fixed", fix)}
    check_folder(out, [*paths, model])
    with cluster.session(table=file.cluster, **where), claim(out, [*paths, model]) as folder:
        say_result(run_fit(model, paths, settings, folder, file, **values))


@with_settings(FOR_OWN_MODEL)
def validate_command(
    model: Annotated[str, typer.Argument(help="A model file, a result's folder or an example.")],
    out: Out,
    sources: Sources = None,
    config: ConfigFile = None,
    *,
    given: dict[str, Any],
    where: dict[str, Any],
) -> None:
    """Judge a model as it stands on your data. Nothing is fitted."""
    from hydrodask.pipeline.folder import check_folder, claim
    from hydrodask.pipeline.own_model import gather_for, open_model, run_validation

    paths, settings, file = gather_for(open_model(model), sources or (), config, given)
    check_folder(out, [*paths, model])
    with cluster.session(table=file.cluster, **where), claim(out, [*paths, model]) as folder:
        say_result(run_validation(model, paths, settings, folder, file))
