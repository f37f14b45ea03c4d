"""Text of no fixed format: a table, or what a terminal captured from a serial port, or several of those in a row."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from rtctl.errors import InputError
from rtctl.files import decode_text
from rtctl.logs.formats.accounting import account_for_lines, holds_digits, unused_lines
from rtctl.logs.formats.capture import is_labelled, read_capture
from rtctl.logs.formats.cells import cell_kind, seconds_from_stamps, stamp_fields
from rtctl.logs.formats.delimited import read_delimited
from rtctl.logs.formats.grid import sampled_rows
from rtctl.logs.formats.sheet import Column, Sheet

MAX_LINE_LENGTH = 100_000
MAX_SECTIONS = 100
_TIME_OF_DAY = r"(?P<time>\d\d?:\d\d:\d\d)(?:[.,:](?P<fraction>\d{1,9}))?"
_DATE = r"(?P<date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[T ])?"
# 12:01:02.010 -> as Arduino's monitor writes, the same with > alone, or a stamp in square brackets.
_ARRIVAL = re.compile(
    rf"[\s\"]*+(?P<bracket>\[(?:[A-Za-z ]{{4,9}}\d\d? )?)?{_DATE}{_TIME_OF_DAY}"
    rf"(?(bracket)(?: \d{{4}})?\]| ?(?:-?>|→)) ?"
)


def text_lines(data: bytes, source: str) -> tuple[list[str], list[str]]:
    """The lines without a terminal's colour codes and NUL bytes, and notes."""
    text = decode_text(data).rstrip("\0\x1a")  # a crash leaves zeros at the end of a file, and DOS an end mark
    notes = []
    if nuls := text.count("\0"):
        sample = text[:100_000].replace("\0", "")
        if len(re.findall(r"[\x01-\x08\x0e-\x1a\x1c-\x1f]", sample)) > 0.03 * len(sample):
            raise InputError(f"{source}: it is neither text nor a kind of log that rtctl knows. Save it as CSV.")
        line = text.count("\n", 0, text.index("\0")) + 1
        notes.append(f"NUL bytes were skipped: {nuls}, from line {line}.")
        # They may stand for lost text, so the digits on their two sides must not join into one number.
        text = re.sub(r"(?<=[\d.])\0++(?=[\d.])", "\ufffd", text).replace("\0", "")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError(f"{source}: it is a web page or XML. Open it in a spreadsheet, and save it as .xlsx or CSV.")
    lines = re.sub(r"\x1b\[[\d;]{0,20}[A-Za-z]", "", text).split("\n")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise InputError(f"{source}: a line is over {MAX_LINE_LENGTH:,} characters long. Save one sample to a line.")
    return lines, notes


def read_text(lines: list[str], source: str) -> list[Sheet]:
    """A sheet for each kind of row."""
    lines, arrivals = _without_arrivals(lines)
    sheets = []
    for start, stop in itertools.pairwise([0, *_new_headers(lines), len(lines)]):
        sheets += _read_section(lines, start, stop, source, is_stamped=bool(arrivals))
    sheets += read_capture(lines, unused_lines(lines, sheets), source) if sheets else []
    for sheet in sheets if arrivals else ():
        fields = np.array([stamp_fields(arrivals[n - 1]) for n in sheet.lines.tolist()])
        sheet.columns.insert(0, Column("", seconds_from_stamps(fields), is_clock=True))
    account_for_lines(lines, sheets)
    return sheets


def _without_arrivals(lines: list[str]) -> tuple[list[str], list[str]]:
    """Takes off the stamp that a terminal put before each line, and returns those too."""
    sample = [line for i in sampled_rows(len(lines)) if holds_digits(line := lines[i])]
    if 2 * sum(bool(_ARRIVAL.match(line)) for line in sample) <= len(sample):
        return lines, []
    found = [_ARRIVAL.match(line) for line in lines]
    stamps = [f"{each['date'] or ''}{each['time']}.{each['fraction'] or 0}" if each else "" for each in found]
    rests = [line[each.end() :] if each else line for line, each in zip(lines, found, strict=True)]
    return [rest.replace('"', "") for rest in rests], stamps


def _new_headers(lines: Sequence[str]) -> list[int]:
    """Where rows are followed by a header that keeps some names of the one before, and changes others."""
    starts, names, at = [], set[str](), 0
    for i in [i for i, line in enumerate(lines[:-1]) if not line[:1].isdigit() and not re.search(r"\b\d+[.,]", line)]:
        cells, below = (re.split(r"[,;|\t]", line.lower().rstrip(",; \t")) for line in lines[i : i + 2])
        is_header = 1 < len(cells) == len(below) and all(cell_kind(cell) == "text" for cell in cells)
        if is_header and 2 * sum(cell_kind(cell) == "number" for cell in below) > len(below):
            new = {cell.strip() for cell in cells}
            if new != names and new & names and i > at + 3:
                starts.append(i)
            if new & names or not names:
                names, at = new, i
    return starts if len(starts) < MAX_SECTIONS else []


def _read_section(lines: list[str], start: int, stop: int, source: str, *, is_stamped: bool) -> list[Sheet]:
    """As a table, unless reading it as a capture places more of its numbers, or gives them their labels."""
    section = lines[start:stop] + [""] * (stop < len(lines))
    has_labels = is_labelled(section)
    try:
        table = read_delimited(section, source, first_line=start + 1, is_stamped=is_stamped)
    except InputError:
        if not has_labels:
            raise
        table = None
    filled = sum(map(bool, section))
    if table and not has_labels and not table.notes and len(table.lines) + len(table.other_lines) > 0.98 * filled:
        return [table]
    captures = read_capture(lines, range(start + 1, stop + 1), source)
    if table is None or (has_labels and not table.other_lines and not captures):
        return captures
    if not captures:
        return [table]
    if has_labels:
        covered = sum(len(sheet.lines) + len(sheet.other_lines) for sheet in captures)
        is_headed = table.other_lines and all(column.name for column in table.columns)
        is_commented = is_headed and sum(bool(c.name) for c in captures[0].columns) < len(table.columns) > 1
        return captures if covered > 0.8 * len(table.lines) and not is_commented else [table]
    names = {column.name for column in table.columns} - {""}
    keeps_names = len(names) < 2 or names <= {column.name for column in captures[0].columns}  # one may be a banner
    return captures if keeps_names and _finds_more_columns(captures[0], table) else [table]


def _finds_more_columns(capture: Sheet, table: Sheet) -> bool:
    """Splitting a number at its decimal comma is no gain, so the capture must keep each column of the table."""
    _, ours, theirs = np.intersect1d(capture.lines, table.lines, return_indices=True)
    if len(ours) < 0.5 * len(table.lines):
        return not any(column.name for column in table.columns) and capture.size > 2 * table.size
    kept = {np.nan_to_num(column.values[ours], posinf=0, neginf=0).tobytes() for column in capture.columns}
    signals = [np.nan_to_num(c.values[theirs], posinf=0, neginf=0) for c in table.columns if not c.is_clock]
    return capture.size > 1.05 * table.size and all(values.tobytes() in kept for values in signals)
