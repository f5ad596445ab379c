"""The `hydrodask` command. Each subcommand imports its work when it runs, to keep --help quick."""

import sys
from importlib import import_module

import typer

from hydrodask.errors import InputError, RunError

app = typer.Typer(
    help="Learn the hydrodynamic equations of active matter from particle tracks or video.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

for _name, _module in {
    "demo": "demo",
    "learn": "learn",
    "import": "import_",
    "track": "track",
    "info": "info",
    "generate": "generate",
    "simulate": "simulate",
}.items():
    try:
        app.command(_name)(import_module(f"hydrodask.cli.{_module}").command)
    except ModuleNotFoundError:
        continue


def main() -> None:
    try:
        app(prog_name="hydrodask")
    except (ValueError, RunError) as error:
        from hydrodask.terms.errors import TermError

        if not isinstance(error, InputError | TermError | RunError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
