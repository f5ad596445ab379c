"""The exceptions that reach users."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A mistake the user can mend. The message names the cause and the remedy."""


class AccessError(InputError):
    """A path that cannot be used. The data are sound, so the work done so far is kept."""


class RunError(RuntimeError):
    """Sound input, but the work failed: a full disk, a lost solver, a damaged store."""


class NoRoomError(AccessError, RunError):
    """Work refused because it would fill the disk."""


class UnreachableError(InputError, RunError):
    """A service that does not answer. Its address may be wrong, or it may only be late."""


def exit_status(error: Exception) -> int:
    """1 where the same command may succeed later, so that a batch system tries again; else 2."""
    return 1 if isinstance(error, RunError) and not isinstance(error, NoRoomError) else 2


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f'In a clone of hydrodask, install it with: pip install ".[{extra}]"'
        ) from error
