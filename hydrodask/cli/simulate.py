"""`hydrodask simulate`."""

import warnings
from typing import Annotated, Any

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli.console import progress_bars, say, say_notes
from hydrodask.cli.panels import panel
from hydrodask.errors import InputError, RunError

_option, _solver, _cluster = map(panel, (None, "Solver", "Cluster"))


def command(
    model: Annotated[
        str,
        typer.Argument(
            help="A model file, or an example such as chiral-pde8, quincke or fish.",
            show_default=False,
        ),
    ],
    out: Annotated[str, _option("STORE", "The field store to write.")],
    initial: Annotated[
        str | None,
        _option("SOURCE", "Start from this recording's first frame. Open sides follow it."),
    ] = None,
    start: Annotated[
        list[str] | None,
        _option("FIELD=TEXT", "Or from a mean or a formula, as in rho=1.2 or 'p.x=sin(y)'."),
    ] = None,
    tile: Annotated[str | None, _option("N[,N[,N]]", "Copies of --initial on each axis.")] = None,
    signal: Annotated[
        list[str] | None, _option("NAME=FILE", "An input's times and values, in two columns.")
    ] = None,
    duration: Annotated[float | None, _option("T", "How long to simulate.")] = None,
    interval: Annotated[
        float | None, _option("T", "Time between stored frames (a hundredth of the duration).")
    ] = None,
    grid: Annotated[str | None, _option("N[,N[,N]]", "Nodes on each axis.")] = None,
    box: Annotated[str | None, _option("X0,X1,...", "The box, for a start from noise.")] = None,
    boundary: Annotated[
        str | None,
        _option("NAME[,...]", "periodic, wall, open, value:... or flux:..., for each axis."),
    ] = None,
    diffusivity: Annotated[
        float | None, _option("D", "Diffusion added to every equation, to resolve shocks.")
    ] = None,
    seed: Annotated[
        int | None, _option("N", "The seed of the starting noise and of the model's own (0).")
    ] = None,
    noise: Annotated[
        float | None, _option("RMS", "The starting noise, relative to each field's scale (0.01).")
    ] = None,
    drift_only: Annotated[
        bool, typer.Option("--drift-only", help="Leave out the model's own noise.")
    ] = False,
    solver: Annotated[
        str | None, _solver("NAME", "builtin (default), spectral, volumes or dedalus.")
    ] = None,
    tolerance: Annotated[
        float | None, _solver("ERROR", "Relative error of a step (1e-5; Dedalus 1e-6).")
    ] = None,
    step: Annotated[float | None, _solver("T", "A fixed step, in place of error control.")] = None,
    max_steps: Annotated[
        int | None, _solver("N", "Give up after this many steps (200000).")
    ] = None,
    ranks: Annotated[int | None, _solver("N", "MPI ranks for Dedalus (1).")] = None,
    launcher: Annotated[
        str | None,
        _solver(
            "COMMAND",
            "What starts the ranks, such as srun. MPI then listens on every network interface.",
        ),
    ] = None,
    timeout: Annotated[
        float | None,
        _solver("SECONDS", "Stop Dedalus after this long without progress (600)."),
    ] = None,
    scheduler: Annotated[
        str | None, _cluster("ADDRESS", "Run as a task on this Dask cluster, not here.")
    ] = None,
    tls_ca: cluster.TlsCa = None,
    tls_cert: cluster.TlsCert = None,
    tls_key: cluster.TlsKey = None,
) -> None:
    """Run a model, from a recording, from formulas or from noise."""
    from hydrodask.simulation.simulating import SimulationWarning, load_model, simulate
    from hydrodask.simulation.starts import parse_starts
    from hydrodask.simulation.trajectory import FINISHED, STALLED
    from hydrodask.storage.stores import store_kind

    options: dict[str, Any] = {
        "duration": duration, "interval": interval, "grid": grid, "box": box, "boundary": boundary,
        "diffusivity": diffusivity, "seed": seed, "noise": noise, "solver": solver, "step": step,
        "tolerance": tolerance, "max_steps": max_steps, "ranks": ranks, "launcher": launcher,
        "timeout": timeout, "tile": tile, "drift_only": drift_only,
    }  # fmt: skip
    equations = load_model(model)
    if start and initial:
        raise InputError("Both --start and --initial give the initial state. Keep one.")
    if not all("=" in text for text in signal or ()):
        raise InputError("Give each signal with its name, as in --signal light=light.csv.")
    options["signals"] = dict(text.split("=", 1) for text in signal or ())
    begin = parse_starts(start, equations.space.dimensions) if start else initial
    # One run is one task, so a local cluster would only add its start-up time.
    place = progress_bars()
    if scheduler:
        place = cluster.session(  # type: ignore[assignment]
            scheduler=scheduler, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key,
            paths=[initial] if initial and store_kind(initial) else [], outputs=[out],
        )  # fmt: skip
    # The warnings are said below, in the command's own form.
    with place, warnings.catch_warnings(action="ignore", category=SimulationWarning):
        if label := equations.info.get("label"):
            say(str(label))
        say(str(equations))
        given = {name: value for name, value in options.items() if value is not None}
        fields = simulate(equations, begin, out=out, **given)

    attrs, frames = fields.attrs, fields.sizes["time"]
    # How it ended is the last warning, and is said below instead.
    finished = attrs["outcome"] == FINISHED
    say_notes(attrs if finished else {**attrs, "warnings": attrs["warnings"][:-1]})
    if not finished:
        remedy = " Raise --max-steps, or use a coarser --grid." * (attrs["outcome"] == STALLED)
        raise RunError(
            f"The simulation {attrs['reason']}. The frames until then are in {out}.{remedy}"
        )
    say(
        f"Wrote {frames} frames to {out}: t = {attrs['end_time']:g} after {attrs['steps']:,} steps "
        f"of the {attrs['method']} solver."
    )
