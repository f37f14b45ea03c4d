"""Excel workbooks, new and old. Each gives a sheet for every worksheet that holds a table."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

from rtctl.errors import InputError
from rtctl.logs.formats.accounting import account_for_lines, account_for_names, holds_digits
from rtctl.logs.formats.grid import Row, read_grid
from rtctl.logs.formats.sheet import MAX_FILE_BYTES, Sheet, check_size, damage_explained
from rtctl.logs.formats.text import read_text


def read_xlsx(data: bytes, source: str) -> list[Sheet]:
    """A formula counts as the value that Excel last saved for it."""
    import openpyxl

    with damage_explained(source, "an Excel workbook"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(f"{source}: a ZIP archive, but no Excel workbook. Unpack it, or save it as .xlsx.")
            if sum(entry.file_size for entry in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(f"{source}: it unpacks to over {MAX_FILE_BYTES // 2**20} MiB. Save it as CSV.")
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some writers state them wrongly
            grids = {page.title: _rows(page.iter_rows(values_only=True), source) for page in book.worksheets}
    return _sheets(grids, source)


def read_xls(data: bytes, source: str) -> list[Sheet]:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            is_duration = cell.value < 61  # Excel's calendar is sound only from March 1900
            return datetime.timedelta(cell.value) if is_duration else xlrd.xldate_as_datetime(cell.value, book.datemode)
        return "#ERROR" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    with damage_explained(source, "an old or locked Excel workbook", "Save it as .xlsx without a password, or as CSV"):
        book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)
        grids = {page.name: _rows((map(value, row) for row in page.get_rows()), source) for page in book.sheets()}
    return _sheets(grids, source)


def _rows(page: Iterable[Iterable[object]], source: str) -> list[Row]:
    rows: list[Row] = []
    for values in page:
        row = [_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        check_size(source, len(row), len(rows) * max(len(row), 20))
    return rows


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", repr(value)):
        return f"{value!r}0"  # so that the point in 1.234 is never taken to group thousands
    return "" if value is None else str(value)


def _sheets(grids: dict[str, list[Row]], source: str) -> list[Sheet]:
    """One worksheet that cannot be read does not spoil the others."""
    sheets, left_out, errors = [], [], []
    for title, rows in grids.items():
        try:
            found = _tables(rows, f"{source}, sheet '{title}'")
        except InputError as error:
            found = []
            errors.append(error)
        sheets += found
        if not found and any(holds_digits(cell) for row in rows for cell in row):
            left_out.append(title)
    if errors and not sheets:
        raise errors[0]
    account_for_names(sheets, left_out, "worksheets with no table that can be read", " ".join(map(str, errors[:1])))
    return sheets


def _tables(rows: list[Row], place: str) -> list[Sheet]:
    lines = ["\t".join(row) for row in rows]
    if sheet := read_grid(lambda start, stop: rows[start:stop], len(rows), place):
        account_for_lines(lines, [sheet])
        return [sheet]
    is_pasted = len(rows) > 2 and all(len(row) <= 1 for row in rows)  # text, whole, into the first column
    return read_text([*lines, ""], place) if is_pasted else []
