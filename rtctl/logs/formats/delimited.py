"""CSV and its relatives, and the bracketed exports of ECP Executive."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from rtctl.logs.formats.accounting import account_for_lines, holds_digits
from rtctl.logs.formats.cells import cell_kind
from rtctl.logs.formats.grid import MAX_PREAMBLE_ROWS, Row, read_grid, sampled_rows
from rtctl.logs.formats.sheet import Sheet

_DELIMITERS = ("\t", ";", ",", "|", " ")
_OPENING_BRACKET = re.compile(r"^\s*+(\w++\s*=\s*+)?\[(?=[-+\d\s.,;eE\]]*+$)")


def is_executive(lines: Sequence[str]) -> bool:
    return any(_OPENING_BRACKET.match(line) for line in lines[:MAX_PREAMBLE_ROWS])


def read_executive(lines: list[str], source: str) -> list[Sheet]:
    """The rows are a MATLAB matrix, so a whole one ends in ; or ]."""
    filled = [i for i, line in enumerate(lines) if line.strip()]
    notes = []
    if not any("]" in lines[i] for i in filled[-20:]):
        notes.append("The closing ] is missing, so the export was cut short.")
        if not lines[filled[-1]].rstrip().endswith(";"):
            notes.append(f"Line {filled[-1] + 1}, the last, is cut and was left out.")
            lines = lines[: filled[-1]]
    bare = [_OPENING_BRACKET.sub("", line) if "[" in line else line for line in lines]
    bare = [line.rstrip("]; \t") if line.rstrip()[-1:] == ";" or "[" not in line else line for line in bare]
    if (sheet := read_delimited([*bare, ""], source)) is None:
        return []
    account_for_lines(bare, [sheet])
    sheet.notes += notes
    return [sheet]


def read_delimited(
    lines: list[str], source: str, delimiter: str | None = None, first_line: int = 1, *, is_stamped: bool = False
) -> Sheet | None:
    """`lines` ends in an empty one if the text ended in a line end. Messages count them from `first_line`.

    Lines that a terminal stamped come from a program, which parts values with a comma.
    """
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        delimiter, lines = declared[1], ["", *lines[1:]]
    sample = [line for line in lines if line.strip()]
    sample = [sample[i] for i in sampled_rows(len(sample))]
    mark = delimiter or _likeliest_delimiter(sample)
    if is_one_column := mark == "," and not delimiter and not is_stamped and _is_one_column(sample):
        mark = "\t"
    cut = _how_cut(lines, mark)
    kept = lines[:-1] if cut == "surely" else lines

    def split_header(line: int, width: int) -> Row:
        return _split_names(kept[line], width)

    def rows(start: int, stop: int) -> list[Row]:
        return split(kept[start:stop], mark)

    sheet = read_grid(rows, len(kept), source, mark, split_header if mark == " " else None, first_line)
    if sheet and is_one_column:
        sheet.notes.append("Commas were read as decimal marks. If they part two columns, name both in the first line.")
    if sheet and cut:
        last = first_line + len(lines) - 1
        verdict = "is cut and was left out" if cut == "surely" else "has no line end, so its last value may be cut"
        sheet.notes.append(f"Line {last}, the last, {verdict}.")
        sheet.other_lines += [last] if cut == "surely" else []
    return sheet


def split(lines: Sequence[str], delimiter: str) -> list[Row]:
    """A row for each line: a stray quote must not swallow the lines after it."""
    if delimiter in ' "':
        return [f"{line} ".replace('"', "").replace(", ", " ").split() for line in lines]
    return [
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
        for line in lines
    ]


def _likeliest_delimiter(sample: Sequence[str]) -> str:
    """The one that leaves the largest share of cells as values, in rows of one length."""
    later = [line for line in sample if holds_digits(line)]
    later = later[len(later) // 3 :]
    plain = [line for line in later if not line[0].isalpha()]
    judged = plain if 2 * len(plain) > len(later) else later  # titles and messages would speak for spaces

    def score(delimiter: str) -> float:
        rows = [Counter(map(cell_kind, row[:50])) for row in split(judged, delimiter)]
        rows = [row for row in rows if row["number"] + row["stamp"]]
        parted = [row for row in rows if row.total() > 1]
        if 2 * len(parted) <= len(rows):
            return 0.0
        return sum(1 - row["text"] / row.total() for row in parted)

    return max(_DELIMITERS, key=score)


def _is_one_column(sample: Sequence[str]) -> bool:
    """One name over numbers with decimal commas, and not a banner over pairs of whole numbers."""
    kinds = [cell_kind(line) for line in sample]
    if kinds[:1] != ["text"] or any(
        line.count(",") > (kind != "text") for line, kind in zip(sample, kinds, strict=True)
    ):
        return False
    # Decimals have one length, or no trailing zero, and then a round number has no comma.
    decimals = re.findall(r",(\d+)", " ".join(sample))
    return len(set(map(len, decimals))) == 1 or not any(digits.endswith("0") for digits in decimals)


def _split_names(line: str, width: int) -> Row:
    """Where spaces separate the columns, a name may still hold spaces."""
    line = line.strip().lstrip("#%").strip()
    ways = [re.split(r"\s{2,}|\t", line), re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])])?', line), line.split()]
    return [name.strip('"') for name in next((way for way in ways if len(way) == width), ways[0])]


def _how_cut(lines: Sequence[str], delimiter: str) -> Literal["surely", "perhaps"] | None:
    """Whether the writer stopped within the last line, judged by the 20 before it."""
    *before, last = split(lines[-21:], delimiter)
    before = [row for row in before if any(cell_kind(cell) == "number" for cell in row)]
    if (
        not "".join(last).strip()
        or len(before) < 2
        or (cell_kind(last[0]) == "text" and not last[0].strip()[:1].isdigit())
    ):
        return None
    if len(last) < min(map(len, before)):
        return "surely"
    ends = [row[-1].strip() for row in before]
    end = last[-1].strip()
    if any(cell_kind(cell) != "number" for cell in ends):
        return None
    tails = {len(re.sub(r"^[-+]?\d*", "", cell)) for cell in ends}
    if cell_kind(end) != "number" or (len(tails) == 1 and len(re.sub(r"^[-+]?\d*", "", end)) < min(tails) > 2):
        return "surely" if len(before) > 5 or cell_kind(end) != "number" else "perhaps"
    return "perhaps" if len(end) < min(map(len, ends)) else None
