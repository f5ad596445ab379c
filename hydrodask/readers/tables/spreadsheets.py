"""Excel workbooks. A sheet is streamed into text, so it gets all that text tables get."""

import csv
import warnings
import zipfile
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hydrodask.errors import InputError
from hydrodask.readers.columns import listed, usual_role
from hydrodask.readers.containers import ZIP_STARTS
from hydrodask.readers.damage import check_limit
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording
from hydrodask.readers.tables.delimited import text_table
from hydrodask.readers.tables.interpreting import table_format
from hydrodask.readers.tables.table import Table
from hydrodask.readers.tables.wide import split_wide_name

MAX_UNPACKED_BYTES = 4 * 2**30


def _is_workbook(recording: Recording) -> bool:
    if recording.start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{recording.path}: old Excel files are not read. Save it as .xlsx or CSV."
        )
    zipped = recording.start.startswith(ZIP_STARTS)
    return zipped and zipfile.Path(recording.path, "xl/workbook.xml").exists()


def sheet_table(recording: Recording, path: Path) -> Table:
    import openpyxl  # Slow to import, and seldom needed. With defusedxml it expands no entities.

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_limit(path, size, MAX_UNPACKED_BYTES, "bytes, unpacked,", "Save the sheet as CSV.")
    copy = Path(recording.cleanup.enter_context(TemporaryDirectory())) / "sheet.tsv"
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheet = _choose_sheet(workbook.worksheets, path, recording.options)
        with copy.open("w", encoding="utf-8", newline="") as text:
            rows = sheet.iter_rows(values_only=True)
            csv.writer(text, delimiter="\t").writerows(map(_text, row) for row in rows)
    recording.note("Columns", f"The tracks are on the sheet {sheet.title!r} (--table).")
    return text_table(recording, copy, place=f"{path}, sheet {sheet.title!r}", encoding="utf-8")


WORKBOOK = table_format("an Excel workbook", _is_workbook, sheet_table)


def _choose_sheet(sheets: list[Any], path: Path, options: ReadOptions) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state a size that would cut the sheet short.
    if options.table is not None:
        found = [sheet for sheet in sheets if sheet.title == options.table]
    else:
        tops = {sheet: _top_cells(sheet) for sheet in sheets}
        asked = options.columns.get("x")
        found = [s for s, cells in tops.items() if asked in cells or any(map(_names_x, cells))]
        found = found or [sheet for sheet, cells in tops.items() if cells] or sheets[:1]
    if len(found) != 1:
        raise InputError(
            f"{path}: expected one sheet of tracks among {listed([s.title for s in sheets])}, but "
            f"found {len(found)}. Choose it with --table NAME."
        )
    return found[0]


def _top_cells(sheet: Any) -> list[str]:
    rows = islice(sheet.iter_rows(values_only=True), 50)
    return [_text(cell) for row in rows for cell in row if cell is not None]


def _names_x(cell: str) -> bool:
    return "x" in (usual_role(cell), *(split_wide_name(cell) or ()))


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, date | time):
        return cell.isoformat()
    # An exponent proves the point to be decimal, which "1.234" beside text cells would not.
    if isinstance(cell, float):
        return f"{cell:.17e}"
    return "" if cell is None else " ".join(str(cell).split())
