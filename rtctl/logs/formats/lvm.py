"""LabVIEW measurement files: a file header, then segments that each may have a header of their own."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from rtctl.errors import InputError
from rtctl.logs.formats.accounting import account_for_lines
from rtctl.logs.formats.cells import DAY_S, cell_kind, number, stamp_fields
from rtctl.logs.formats.delimited import read_delimited, split
from rtctl.logs.formats.sheet import Column, Sheet
from rtctl.lti.arrays import Array

_Header = dict[str, list[str]]


def is_lvm(lines: Sequence[str]) -> bool:
    return any(line.lstrip('" ').lower().startswith("labview measurement") for line in lines[:10])


def read_lvm(lines: list[str], source: str) -> list[Sheet]:
    """A sheet for each time base."""
    lines, special = _without_special_blocks(lines)
    titles = [i for i, line in enumerate(lines) if line.lstrip('" ')[:7].lower() == "x_value"]
    if not titles:
        raise InputError(f"{source}: a LabVIEW file with no line that starts with X_Value. It was cut before its data.")
    delimiter = lines[titles[0]].lstrip('" ')[7:].lstrip('" ')[:1] or "\t"
    header: _Header = {}
    parts: dict[tuple[str, ...], list[Sheet]] = {}
    notes: list[str] = []
    header_start, first_stamp_s = 0, None
    whole = Sheet([], settings=special)
    for title, following in zip(titles, [*titles[1:], len(lines)], strict=True):
        rows = split(lines[header_start:title], delimiter)
        header |= {row[0].strip().lower(): [cell.strip() for cell in row] for row in rows if row}
        whole.other_lines += [header_start + i + 1 for i, row in enumerate(rows) if _is_header_entry(row)]
        opens = (i for i in range(title, following) if re.match(r'"?(channels|\*\*\*|labview)', lines[i], re.I))
        header_start = next(opens, following)
        stamp_s = stamp_fields(_field(header, "time", 1))[3]
        first_stamp_s = stamp_s if first_stamp_s is None else first_stamp_s
        body = [*lines[title:header_start], ""] if header_start < len(lines) else lines[title:]
        if (segment := read_delimited(body, source, delimiter, first_line=title + 1)) is None:
            notes.append(f"The segment at line {title + 1} is empty.")
            whole.other_lines.append(title + 1)
            continue
        notes += segment.notes
        whole.other_lines += [*segment.other_lines, *segment.lines.tolist()]
        names = [name.strip() for name in split([lines[title]], delimiter)[0]]
        for sheet in _by_time_base(segment, names, header, np.nan_to_num((stamp_s - first_stamp_s) % DAY_S)):
            parts.setdefault(tuple(column.name for column in sheet.columns), []).append(sheet)
    account_for_lines(lines, [whole])
    return [_joined(segments, notes, whole) for segments in parts.values()]


def _without_special_blocks(lines: list[str]) -> tuple[list[str], list[str]]:
    """A block of the writer's own settings may stand anywhere, also between rows. Its lines are blanked."""
    lines, special, start = list(lines), [], None
    for i in [i for i, line in enumerate(lines) if "_Special***" in line]:
        if "Start" in lines[i]:
            start = i
        elif start is not None:
            special += [line.strip() for line in lines[start + 1 : i] if line.strip()]
            lines[start : i + 1], start = [""] * (i + 1 - start), None
    return lines, special


def _is_header_entry(row: list[str]) -> bool:
    return bool(row) and cell_kind(row[0]) == "text"


def _field(header: _Header, key: str, position: int) -> str:
    row = header.get(key, [])
    return row[position] if 0 <= position < len(row) else ""


def _value(header: _Header, key: str, position: int) -> float:
    return number(_field(header, key, position).replace(",", "."), ".")


def _by_time_base(segment: Sheet, names: list[str], header: _Header, since_first_s: float) -> list[Sheet]:
    sheets: list[Sheet] = []
    stated: Array | None = None
    position = -1
    for column in segment.columns:
        position = names.index(column.name, position + 1) if column.name in names[position + 1 :] else position + 1
        if column.name.lower() == "x_value":
            stated = column.values if np.isfinite(column.values).any() else None
            continue
        # With a time column for each channel, the header's entry may stand over the time or over the channel.
        at = position if _field(header, "delta_x", position) else position - 1
        step, start = _value(header, "delta_x", at), np.nan_to_num(_value(header, "x0", at))
        time = stated
        if time is None and step > 0:
            time = (start or since_first_s) + step * np.arange(len(column.values))
        sheet = next((sheet for sheet in sheets if _is_same(sheet.time, time)), None)
        if sheet is None:
            sheet = Sheet([], time, notes=_header_notes(header, at, len(column.values), stated is None))
            sheets.append(sheet)
        sheet.columns.append(Column(column.name, column.values, _field(header, "y_unit_label", at) if at else ""))
    return sheets


def _is_same(one: Array | None, other: Array | None) -> bool:
    return one is other or (one is not None and other is not None and np.array_equal(one, other, equal_nan=True))


def _header_notes(header: _Header, at: int, rows: int, is_time_implied: bool) -> list[str]:
    notes = []
    promised, step = _value(header, "samples", at), _field(header, "delta_x", at)
    if rows < promised:
        notes.append(f"The header promises {promised:.0f} samples, but {rows} follow.")
    if is_time_implied and rows > promised > 1:
        notes.append(
            f"{math.ceil(rows / promised)} segments of {promised:.0f} rows share one header. "
            "The file does not say how much time passed between them; t runs on as if none did."
        )
    if is_time_implied and re.fullmatch(r"0[.,]00\d{3}[1-9]", step):
        notes.append(f"LabVIEW rounded the sample time to {step} s. Give the true one with --sample-time.")
    if (dimension := _field(header, "x_dimension", at)).lower() not in ("", "time", "x_dimension"):
        notes.append(f"Its X axis is {dimension}, not time.")
    return notes


def _joined(segments: list[Sheet], notes: list[str], whole: Sheet) -> Sheet:
    times = [segment.time for segment in segments if segment.time is not None]
    columns = [
        Column(pieces[0].name, np.concatenate([piece.values for piece in pieces]), pieces[0].unit)
        for pieces in zip(*(segment.columns for segment in segments), strict=True)
    ]
    found = list(dict.fromkeys(itertools.chain(notes, *(segment.notes for segment in segments))))
    found = found[:20] + ([f"There are {len(found) - 20} more such notes on later segments."] if found[20:] else [])
    time = np.concatenate(times) if len(times) == len(segments) else None
    return Sheet(columns, time, notes=found + whole.notes, settings=whole.settings)
