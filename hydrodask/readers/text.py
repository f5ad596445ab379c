"""Text files as people save them: compressed or not, in any usual encoding, with any line end."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO, cast

from hydrodask.readers.damage import check_limit

BLOCK_BYTES = 2**22
MAX_LINE_BYTES = 2**24
LONG_FORM = "Save the table with one row per particle and frame."
_DETECTION_BYTES = 2**18
_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
LEGACY_ENCODING = "cp1252"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, decompressed if it is gzip, bzip2 or xz."""
    with path.open("rb") as file:
        start = file.read(6)
    opener = next((o for magic, o in _DECOMPRESSORS.items() if start.startswith(magic)), open)
    return cast(IO[bytes], opener(path, "rb"))  # type: ignore[operator]


def file_encoding(path: Path) -> str:
    """What a byte-order mark or the zero bytes of UTF-16 show; else UTF-8, if it fits."""
    with open_bytes(path) as file:
        start = file.read(_DETECTION_BYTES)
    for encoding in _UNICODE:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding[:6]  # Named without its byte order, the codec drops the mark.
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > 0.4 * len(start[:4096]) and min(even, odd) < 0.05 * len(start[:4096]):
        return "utf-16-be" if even > odd else "utf-16-le"
    # Legacy text almost never forms a valid sequence, so a stray byte does not outvote real ones.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    faults = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - faults
    return LEGACY_ENCODING if faults > valid else "utf-8"


def read_blocks(
    path: Path, encoding: str | None = None, size: int = BLOCK_BYTES
) -> Iterator[bytes]:
    """Blocks of whole lines in UTF-8 with "\\n" line ends. Only the last may lack its line end."""
    encoding = encoding or file_encoding(path)
    # A legacy file can look like UTF-8 for a whole block. Its labels must stay distinct.
    errors = "backslashreplace" if encoding == "utf-8" else "replace"
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    with open_bytes(path) as file:
        data, rest, mark = file.read(size), b"", codecs.BOM_UTF8
        while data:
            following = file.read(max(size, len(rest)))
            if not (encoding in ("utf-8", LEGACY_ENCODING) and data.isascii()):
                data = decoder.decode(data, not following).encode(errors="replace")
            block, mark = rest + data.removeprefix(mark), b""
            # A final "\r" may be half of a "\r\n", so it waits for the next block.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            block, rest = (block[:end], block[end:]) if following else (block.rstrip(b"\x1a"), b"")
            check_limit(path, len(rest), MAX_LINE_BYTES, "bytes in a line", LONG_FORM)
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if block:
                yield block
            data = following


def read_lines(path: Path, encoding: str | None = None) -> Generator[str, None, None]:
    """Each line with its "\\n"; a last line without one may have been cut off."""
    for block in read_blocks(path, encoding, size=2**18):
        yield from io.StringIO(block.decode(), newline="\n")
