"""Text files as people save them: compressed or not, in any usual encoding, with any line end."""

import bz2
import codecs
import gzip
import io
import lzma
from collections.abc import Generator, Iterator
from os import PathLike
from pathlib import Path
from typing import IO, cast

from hydrodask.errors import InputError

BLOCK_BYTES = 2**22
MAX_LINE_BYTES = 2**24
_DETECTION_BYTES = 2**18
_DECOMPRESSORS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
LEGACY_ENCODING = "cp1252"


def open_bytes(path: str | PathLike[str]) -> IO[bytes]:
    """The file's content, decompressed if it is gzip, bzip2 or xz."""
    with Path(path).open("rb") as file:
        start = file.read(6)
    opener = next((o for magic, o in _DECOMPRESSORS.items() if start.startswith(magic)), open)
    return cast(IO[bytes], opener(path, "rb"))  # type: ignore[operator]


def detect_encoding(start: bytes) -> str:
    """What a byte-order mark or the zero bytes of UTF-16 show; else UTF-8, if it fits."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:4096:2].count(0), start[1:4096:2].count(0)
    if max(even, odd) > 0.4 * len(start[:4096]) and min(even, odd) < 0.05 * len(start[:4096]):
        return "utf-16-be" if even > odd else "utf-16-le"
    # Legacy text almost never forms a valid sequence, so a stray byte does not outvote real ones.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    faults = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - faults
    return LEGACY_ENCODING if faults > valid else "utf-8"


def file_encoding(path: str | PathLike[str]) -> str:
    with open_bytes(path) as file:
        return detect_encoding(file.read(_DETECTION_BYTES))


def read_blocks(
    path: str | PathLike[str], encoding: str | None = None, *, size: int = BLOCK_BYTES
) -> Iterator[bytes]:
    """Blocks of whole lines in UTF-8 with "\\n" line ends. Only the last may lack its line end."""
    encoding = encoding or file_encoding(path)
    with open_bytes(path) as file:
        data = file.read(size)
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        superset_of_ascii = encoding in ("utf-8", LEGACY_ENCODING)
        rest, first = b"", True
        while data:
            following = file.read(max(size, len(rest)))
            if not (superset_of_ascii and data.isascii()):
                data = _to_utf8(data, decoder, encoding, final=not following)
            block = rest + (data.removeprefix(codecs.BOM_UTF8) if first else data)
            first, rest = False, b""
            if following:
                # A final "\r" may be half of a "\r\n", so it waits for the next block.
                end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
                block, rest = block[:end], block[end:]
            else:
                block = block.rstrip(b"\x1a")
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(
                    f"{path}: a line is longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                    "Save the table with one row per particle and frame."
                )
            if b"\r" in block:
                block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if block:
                yield block
            data = following


def _to_utf8(data: bytes, decoder: codecs.IncrementalDecoder, encoding: str, final: bool) -> bytes:
    if encoding == "utf-8":
        # A legacy file can look like UTF-8 for a whole block. Its labels must stay distinct.
        decoder.errors = "backslashreplace"
    return decoder.decode(data, final).encode(errors="replace")


def read_lines(
    path: str | PathLike[str], encoding: str | None = None
) -> Generator[str, None, None]:
    """Each line with its "\\n"; a last line without one may have been cut off."""
    for block in read_blocks(path, encoding, size=2**18):
        yield from io.StringIO(block.decode(), newline="\n")
