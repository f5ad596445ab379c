"""The `hydrodask` command. Each subcommand imports its work when it runs, to keep --help quick."""

import atexit
import gc
import sys
from typing import Annotated

import typer

from hydrodask import __version__
from hydrodask.cli import (
    compare,
    demo,
    export,
    fit,
    generate,
    import_,
    info,
    learn,
    look,
    simulate,
    study,
    track,
)
from hydrodask.errors import InputError, RunError, exit_status
from hydrodask.terms.errors import TermError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command("demo")(demo.command)
app.command("learn")(learn.command)
app.command("fit")(fit.command)
app.command("validate")(fit.validate_command)
app.command("compare")(compare.command)
app.command("study")(study.command)
app.command("look")(look.command)
app.command("import")(import_.command)
app.command("track")(track.command)
app.command("info")(info.command)
app.command("generate")(generate.command)
app.command("simulate")(simulate.command)
app.command("export")(export.command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hydrodask {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Learn the hydrodynamic equations of active matter from particle tracks or video."""


def main() -> None:
    # Equations hold Greek letters, which a legacy code page must not turn into a crash.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Otherwise the interpreter takes seconds to collect the libraries' modules as it ends.
    atexit.register(gc.freeze)
    # At its usual threshold of 700, the collector also takes a quarter of the time to import them.
    gc.set_threshold(50_000)
    try:
        app(prog_name="hydrodask")
    except (InputError, TermError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(exit_status(error))
