"""The flags of the pipeline's settings, made from their one definition."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Annotated, Any, get_args

from hydrodask.cli import cluster_options, reading_options
from hydrodask.cli.forking import start_fork_server
from hydrodask.cli.panels import panel
from hydrodask.errors import InputError
from hydrodask.pipeline import settings

_HEADINGS = {
    settings.CoarseGraining: "Fields",
    settings.Region: "Fields",
    settings.Terms: "Terms",
    settings.Searching: "Fit",
    settings.Span: "Fit",
    settings.Discovery: "Fit",
    settings.Checks: "Validation",
    settings.Solving: "Validation",
}
_CLUSTER = ("scheduler", "workers", "memory", "tls_ca", "tls_cert", "tls_key")

Command = Callable[..., None]


def with_settings(
    listed: Iterable[str], *, on_cluster: bool = True
) -> Callable[[Command], Command]:
    """Add the flags of these settings and the cluster's to a command.

    The command gets those that were typed as its keywords `given` and `where`.
    """
    names = list(listed)
    options = {name: _option(name) for name in names}
    if on_cluster:
        options |= {name: _alias(cluster_options, name) for name in _CLUSTER}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def typed(**values: Any) -> None:
            flags = {name: values.pop(name) for name in options}
            given = {n: flags[n] for n in names if flags[n] is not _default(options[n])}
            if "tolerances" in given:
                given["tolerances"] = _tolerances(given["tolerances"])
            if on_cluster:
                values["where"] = {name: flags[name] for name in _CLUSTER}
                if not (flags["scheduler"] or values.get("config")):
                    start_fork_server()
            command(**values, given=given)

        own = inspect.signature(command).parameters
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [each for name, each in own.items() if name not in ("given", "where")]
        parameters += [
            inspect.Parameter(name, keyword, default=_default(option), annotation=option)
            for name, option in options.items()
        ]
        typed.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        typed.__annotations__ = {each.name: each.annotation for each in parameters}
        return typed

    return decorate


def _option(name: str) -> Any:
    flag = settings.flag_of(name)
    if flag is None:
        return _alias(reading_options, name)
    heading = next((h for group, h in _HEADINGS.items() if name in group.__annotations__), None)
    spellings = [flag.spelling] if flag.spelling else []
    return Annotated[flag.kind | None, panel(heading)(flag.metavar, flag.help, *spellings)]


def _alias(module: Any, name: str) -> Any:
    return getattr(module, name.title().replace("_", ""))


def _default(option: Any) -> bool | None:
    """A flag that cannot be negated is False unless it is typed."""
    return False if get_args(option)[0] is bool else None


def _tolerances(texts: list[str]) -> dict[str, float] | None:
    try:
        pairs = [text.split("=") for text in texts]
        return {name.strip(): float(value) for name, value in pairs} or None
    except ValueError:
        raise InputError(
            f"Give each --tolerance as NAME=VALUE, such as wavelength=0.2, not {texts}."
        ) from None
