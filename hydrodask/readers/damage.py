"""One message for a file past a limit, and one for whatever a library raises on a damaged file."""

import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError

from scipy.io.matlab import MatReadError

from hydrodask.errors import InputError, RunError

# MemoryError comes from a header that claims more than the file holds.
_GENERAL = (EOFError, LookupError, MemoryError, OverflowError, OSError, RuntimeError, ValueError)
# XML's ParseError is a SyntaxError, and TokenError comes from a .npy header.
_OF_PARSERS = (SyntaxError, TokenError, MatReadError, struct.error)
_OF_ARCHIVES = (lzma.LZMAError, zipfile.BadZipFile, zlib.error)


def check_limit(place: object, count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{place}: {count:,} {what} are past the limit of {limit:,}. {remedy}")


@contextmanager
def damage_reported(place: object, *others: type[Exception]) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(
            f"{place}: cannot open it: {error.strerror}. Check the path and its permissions."
        ) from error
    except _GENERAL + _OF_PARSERS + _OF_ARCHIVES + others as error:
        raise InputError(
            f"{place}: it is truncated or damaged ({str(error)[:200] or type(error).__name__}). "
            "Copy or export it again."
        ) from error
