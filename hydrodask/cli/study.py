"""`hydrodask study`: each coefficient against the conditions of an experiment."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli.console import say, say_notes, say_table
from hydrodask.cli.fit import EQUATIONS_HELP, Start
from hydrodask.cli.learn import ConfigFile, Out
from hydrodask.cli.setting_options import with_settings
from hydrodask.pipeline.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


@with_settings(name for name in Settings.__annotations__ if name != "validate")
def command(
    listing: Annotated[
        str,
        typer.Argument(
            metavar="TABLE", help="A CSV with a column source, and one for each condition."
        ),
    ],
    out: Out,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help=EQUATIONS_HELP)
    ] = None,
    start: Start = None,
    config: ConfigFile = None,
    *,
    given: dict[str, Any],
    where: dict[str, Any],
) -> None:
    """Fit one set of terms to every condition of a table, with errors from the replicates."""
    from hydrodask.pipeline.folder import check_folder, claim
    from hydrodask.pipeline.studies.study import StudyPlan, run_study

    plan = StudyPlan.of(listing, model, start, None, config, given)
    check_folder(out, plan.inputs)
    with (
        cluster.session(table=plan.config.cluster, outputs=[out], **where),
        claim(out, plan.inputs) as folder,
    ):
        dataset = run_study(plan, folder)
        _say_study(dataset)
        say_notes({"notes": folder.notes, "warnings": dataset.attrs["warnings"]})
        stem = "parameters" if "parameter" in dataset.dims else "coefficients"
        say(f"Table: {folder.path}/{stem}.csv, and as LaTeX {stem}.tex")
        if plan.settings.get("report", True):
            say(f"Plot: {folder.path}/{stem}.png, and {stem}.pdf")


def _say_study(dataset: "xr.Dataset") -> None:
    from hydrodask.model.digits import format_number
    from hydrodask.pipeline.studies.table import spelt

    def row(name: str, unit: "xr.DataArray", *numbers: "xr.DataArray") -> list[str]:
        pairs = zip(*(each.to_numpy().tolist() for each in numbers), strict=True)
        return [
            name,
            *("" if math.isnan(v) else format_number(v, e) for v, e in pairs),
            unit.item(),
        ]

    rows = [
        [name, *map(spelt, dataset[name].to_numpy().tolist()), dataset[name].attrs.get("units", "")]
        for name in dataset.attrs["conditions"]
    ]
    for name in dataset["parameter"].to_numpy() if "parameter" in dataset.dims else ():
        one = dataset.sel(parameter=name)
        rows.append(row(name, one["parameter_unit"], one["value"], one["value_stderr"]))
    for field in dataset["field"].to_numpy():
        for term in dataset["term"].to_numpy():
            if (one := dataset.sel(field=field, term=term))["unit"].item():
                rows.append(row(f"{field}: {term}", one["unit"], one["coefficient"], one["stderr"]))
    rows += [[key, *map(str, dataset[key].to_numpy()), ""] for key in ("replicates", "grade")]
    say()
    say_table(rows)
    say("\nBrackets hold the standard error of the last digits, with the replicates' scatter.")
    say(f"The coefficients come from the {dataset.attrs['form']} form.")
