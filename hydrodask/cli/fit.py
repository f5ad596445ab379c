"""`hydrodask fit` and `hydrodask validate`: your own equations against your data."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli.learn import ConfigFile, Out, Sources
from hydrodask.cli.results import say_result
from hydrodask.cli.setting_options import with_settings
from hydrodask.pipeline.settings import FOR_OWN_MODEL

if TYPE_CHECKING:
    from hydrodask.pipeline.own_equations import OwnEquations
    from hydrodask.pipeline.result import Result

EQUATIONS_HELP = 'Equations such as "dt(u) = D*lap(u) - k*u", a file of them, or a model file.'
Start = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="A starting value. Repeatable.")
]
Fix = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="A known value. Repeatable.")
]


@with_settings(FOR_OWN_MODEL)
def command(
    out: Out,
    model: Annotated[str | None, typer.Argument(help=EQUATIONS_HELP)] = None,
    sources: Sources = None,
    start: Start = None,
    fix: Fix = None,
    config: ConfigFile = None,
    *,
    given: dict[str, Any],
    where: dict[str, Any],
) -> None:
    """Fit the unknowns of your own equations, with errors, a verdict and a report."""
    from hydrodask.pipeline.own_equations import OwnEquations
    from hydrodask.pipeline.own_model import run_fit

    _carry_out(
        run_fit, OwnEquations.of(model, start, fix, config), sources, out, config, given, where
    )


@with_settings(FOR_OWN_MODEL)
def validate_command(
    out: Out,
    model: Annotated[
        str | None, typer.Argument(help="A model file, a result's folder or an example.")
    ] = None,
    sources: Sources = None,
    config: ConfigFile = None,
    *,
    given: dict[str, Any],
    where: dict[str, Any],
) -> None:
    """Judge a model as it stands on your data. Nothing is fitted."""
    from hydrodask.pipeline.own_equations import OwnEquations
    from hydrodask.pipeline.own_model import run_validation

    own = OwnEquations.to_judge(model, config)
    _carry_out(run_validation, own, sources, out, config, given, where)


def _carry_out(
    run: Callable[..., "Result"],
    own: "OwnEquations",
    sources: list[str] | None,
    out: str,
    config: str | None,
    given: dict[str, Any],
    where: dict[str, Any],
) -> None:
    from hydrodask.pipeline.folder import check_folder, claim

    paths, settings, file = own.gather(sources or (), config, given)
    inputs = [*paths, *own.paths]
    check_folder(out, inputs)
    with cluster.session(table=file.cluster, **where), claim(out, inputs) as folder:
        say_result(run(own, paths, settings, folder, file))
