"""One message for whatever a library raises on a file that is cut short or corrupt."""

import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError

from scipy.io.matlab import MatReadError

from hydrodask.errors import InputError, RunError

_DAMAGE = (
    EOFError,
    LookupError,
    MemoryError,  # From a header that claims more than the file holds.
    OverflowError,
    MatReadError,
    OSError,
    RuntimeError,
    SyntaxError,  # Also XML's ParseError.
    TokenError,  # From a .npy header.
    ValueError,
    lzma.LZMAError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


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
    except _DAMAGE + others as error:
        raise InputError(
            f"{place}: it is truncated or damaged ({str(error)[:200] or type(error).__name__}). "
            "Copy or export it again."
        ) from error
