"""`hydrodask learn`: from files or stores to equations and a report."""

from typing import Annotated

import typer

from hydrodask.cli import cluster_options as cluster
from hydrodask.cli import reading_options as reading
from hydrodask.cli.console import say
from hydrodask.cli.panels import panel
from hydrodask.cli.results import say_candidates, say_result
from hydrodask.errors import InputError

_CLUSTER = ("scheduler", "workers", "memory", "tls_ca", "tls_cert", "tls_key")


_fields, _terms, _fit, _check = map(panel, ("Fields", "Terms", "Fit", "Validation"))


def command(
    out: Annotated[str, typer.Option(metavar="DIR", help="The folder for the results.")],
    sources: Annotated[
        list[str] | None,
        typer.Argument(metavar="SOURCE...", help="Files, folders or stores: each is one run."),
    ] = None,
    config: Annotated[
        str | None, typer.Option(metavar="FILE.toml", help="Settings; flags override them.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Seeds subsamples and calibration.")] = None,
    report: Annotated[bool | None, typer.Option(help="Write report.html (the default).")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only print the tasks, memory and disk needed.")
    ] = False,
    scale: reading.Scale = None,
    fps: reading.Fps = None,
    dt: reading.Dt = None,
    columns: reading.Columns = None,
    box: reading.Box = None,
    boundary: reading.Boundary = None,
    angle_unit: reading.AngleUnit = None,
    flip_angles: reading.FlipAngles = False,
    y_down: reading.YDown = False,
    length_unit: reading.LengthUnit = None,
    time_unit: reading.TimeUnit = None,
    encoding: reading.Encoding = None,
    table: reading.Table = None,
    axes: reading.Axes = None,
    sigma: Annotated[float | None, _fields("LENGTH", "The width of the kernel.")] = None,
    fields: Annotated[str | None, _fields("rho,p,Q", "Of rho, p, Q, v, j and columns.")] = None,
    max_gap: Annotated[int | None, _fields("FRAMES", "The longest gap to bridge.")] = None,
    max_speed: Annotated[float | None, _fields("SPEED", "Faster is an identity jump.")] = None,
    chunk_frames: Annotated[int | None, _fields("N", "Frames per task.")] = None,
    chiral: Annotated[bool | None, _terms(None, "Allow terms that tell left from right.")] = None,
    library: Annotated[str | None, _terms("NAME", "A preset: chiral, rollers or fish.")] = None,
    degree: Annotated[int | None, _terms("N", "All terms with up to this many fields.")] = None,
    derivatives: Annotated[int | None, _terms("N", "... and this many derivatives.")] = None,
    order: Annotated[int | None, _terms("N", "... and this many of the two together.")] = None,
    symmetry: Annotated[str | None, _terms("KIND", "isotropic, or none for dx, dy.")] = None,
    direction: Annotated[str | None, _terms("AXIS", "A preferred axis: x, y or z.")] = None,
    conserved: Annotated[str | None, _terms("FIELDS", "By default densities; or none.")] = None,
    evolve: Annotated[str | None, _terms("FIELDS", "Learn only these equations.")] = None,
    max_terms: Annotated[int | None, _terms("N", "Allow a larger library.")] = None,
    add: Annotated[list[str] | None, _terms('"p: TERM"', "Add a term. Repeatable.")] = None,
    remove: Annotated[list[str] | None, _terms('"p: TERM"', "Leave a term out.")] = None,
    fix: Annotated[list[str] | None, _terms('"p: p = -0.009"', "Give a coefficient.")] = None,
    window: Annotated[tuple[float, float] | None, _fit("T0 T1", "The times to learn from.")] = None,
    cutoff: Annotated[float | None, _fit("OMEGA", "The highest angular frequency kept.")] = None,
    weak: Annotated[bool | None, _fit(None, "Use the weak form, for noisy fields.")] = None,
    criterion: Annotated[str | None, _fit("NAME", "What the data prefer: bic or cv.")] = None,
    resampling: Annotated[str | None, _fit("KIND", "blocks, or the paper's points.")] = None,
    subsamples: Annotated[int | None, _fit("N", "Halves of the data that vote.")] = None,
    importance: Annotated[float | None, _fit("SHARE", "The votes that a term needs.")] = None,
    validate: Annotated[bool | None, _check(None, "Simulate the candidates (the default).")] = None,
    tolerance: Annotated[
        list[str] | None, _check("NAME=VALUE", "Change a statistic's tolerance. Repeatable.")
    ] = None,
    budget: Annotated[int | None, _check("N", "Simulations for calibration; 0 for none.")] = None,
    bounds: Annotated[
        list[str] | None, _check('"p: TERM <= 0"', "Bound a coefficient. Repeatable.", "--bound")
    ] = None,
    diffusivity: Annotated[float | None, _check("D", "Added to smooth shocks.")] = None,
    confirm: Annotated[bool | None, _check(None, "Check with Dedalus, if installed.")] = None,
    scheduler: cluster.Scheduler = None,
    workers: cluster.Workers = None,
    memory: cluster.Memory = None,
    tls_ca: cluster.TlsCa = None,
    tls_cert: cluster.TlsCert = None,
    tls_key: cluster.TlsKey = None,
) -> None:
    """Learn equations from particles, video or fields, check them by simulation, and report."""
    # Every other parameter is a setting of the same name.
    given = dict(locals())
    where = {name: given.pop(name) for name in _CLUSTER}
    for name in ("out", "sources", "config", "dry_run", "tolerance"):
        del given[name]
    given.update(y_down=y_down or None, flip_angles=flip_angles or None)
    given.update(tolerances=_tolerances(tolerance))

    from hydrodask.pipeline.folder import check_folder, claim
    from hydrodask.pipeline.learning import gather, run
    from hydrodask.pipeline.preparing import source_kinds

    paths, settings, cluster_table = gather(sources or (), config, given)
    source_kinds(paths, settings)
    check_folder(out, paths)
    with cluster.session(table=cluster_table, **where):
        if dry_run:
            from hydrodask.pipeline.estimating import estimate

            say("\n".join(estimate(paths, settings)))
            return
        with claim(out, paths) as folder:
            result = run(paths, settings, folder, cluster=cluster_table, show=say_candidates)
    say_result(result)


def _tolerances(texts: list[str] | None) -> dict[str, float] | None:
    try:
        pairs = [text.split("=") for text in texts or ()]
        return {name.strip(): float(value) for name, value in pairs} or None
    except ValueError:
        raise InputError(
            f"Give each --tolerance as NAME=VALUE, such as wavelength=0.2, not {texts}."
        ) from None
