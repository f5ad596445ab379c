"""Options grouped under a heading of `--help`."""

from collections.abc import Callable
from typing import Any

import typer


def panel(heading: str | None) -> Callable[..., Any]:
    """A maker of options. Without `flags`, an option is named after its parameter."""

    def option(metavar: str | None, text: str, *flags: str) -> Any:
        return typer.Option(
            *flags, metavar=metavar, help=text, rich_help_panel=heading, show_default=False
        )

    return option
