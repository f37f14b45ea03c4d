"""Seeded, damaged logs for our own text, lvm and worksheet parsers. `python -m tests.logs.mutants 20000` runs many."""

import io
import random
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import openpyxl

from rtctl.errors import InputError
from rtctl.logs.tables import read_tables

LVM = (
    "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n\nChannels\t2\nSamples\t30\t30\n"
    "Time\t09:00:00,9\t09:00:00,9\nX0\t0\t0\nDelta_X\t0.01\t0.01\n***End_of_Header***\nX_Value\tu\ty\tComment\n"
)
SEEDS = [
    ("t,u,y\n", "{t},{u},{y}"),
    ("Lab 3\nTs = 10 ms\nZeit;u;y\nms;V;mm\n", "{k};{u};{u},5"),
    ("", "{t} {u} {y}"),
    ("Ready\n", "12:01:02.{k:03d} -> {u},{y}"),
    ("", "[2024-05-06 12:01:02.{k:03d}] u:{u} y:{y}"),
    ("", "Duty: {u}%, Speed: {y} rpm"),
    ("", "u = {u}\ny = {y}\n"),
    ("X,CH1,Start,Increment,\nSequence,Volt,-0.5,1e-2\n", "{k},{y},"),
    ('"Time (s) Run #1","y",Time (s) Run #2,y,dt\n', "{t},{y},{k},{u},0.01"),
    ("Date Time\tu\n", "2/1/2024 2:03:{k:02d} PM\t{u}"),
    (" Time  u\n[", " {t} {u};"),
    (LVM, "\t{u}\t{y}"),
    (LVM, "{t}\t{u}\t{y}"),
]
PIECES = [
    *"\n\r\t ,;|:=\"'[]()-+.eE#%\0\x1b\ufeff²٣µ",
    *("nan", "inf", "1e999", "1e308", "-1e308", "1e-320", "0x1F", "9" * 400, " -> ", "99:99:99", "31/31/9999 1:00"),
    *(
        'sep="\n',
        "sep=0\n",
        "X_Value",
        "Channels\t",
        "***Start_Special***\n",
        "***End_Special***\n",
        "t,u,y\n",
        "Fs=0\n",
    ),
]


def mutant(seed):
    """A third are workbooks. Some repeat a piece thousands of times, which is what makes a parser slow."""
    draw = random.Random(seed)
    text = ""
    for head, form in draw.choices(SEEDS, k=draw.choice([1, 1, 2, 3])):
        rows = (form.format(k=k, t=k / 100, u=k // 9, y=round(draw.gauss(0, 9), 2)) for k in range(draw.randint(0, 40)))
        text += head + "".join(row + "\n" for row in rows)
    for _ in range(draw.choice([0, 1, 2, 5, 20])):
        at, start = draw.randint(0, len(text)), draw.randint(0, len(text))
        piece = draw.choice([draw.choice(PIECES), draw.choice(PIECES), text[start : start + draw.randint(0, 60)], ""])
        piece *= 3000 if draw.random() < 0.01 and len(piece) < 30 else 1
        text = text[:at] + piece + text[at + draw.choice([0, 0, 1, 5, 200]) :]
    if seed % 3:
        return text.encode(draw.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace")
    book, stream, mark = openpyxl.Workbook(), io.BytesIO(), draw.choice(",\t; ")
    for line in text.split("\n")[:300]:
        book.active.append([_cell(cell) for cell in line.split(mark)[:2000]])
    book.save(stream)
    return stream.getvalue()


def _cell(text):
    try:
        return float(text) if np.isfinite(float(text)) else text.strip()
    except ValueError:
        return "".join(filter(str.isprintable, text)).lstrip("=") or None


def gives_tables(path):
    """False for a clear error. Anything else is raised, and so is a warning."""
    try:
        with warnings.catch_warnings(action="error"):
            tables = read_tables(path)
    except InputError as error:
        assert path.name in str(error)
        return False
    for table in tables:
        assert all(len(values) == len(table) for values in table.columns.values())
        assert np.isfinite(table.time).all() and all(0 < row < len(table) for row in table.breaks)
        assert table.sample_time is None or 0 < table.sample_time < np.inf
    return True


if __name__ == "__main__":
    import resource  # not on Windows

    count, times, tables = int(sys.argv[1]), [], 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(count):
            (path := Path(folder) / f"mutant-{seed}").write_bytes(mutant(seed))
            start = time.process_time()
            try:
                tables += gives_tables(path)
            except Exception as error:
                error.add_note(f"Seed {seed}")
                raise
            times.append(time.process_time() - start)
            path.unlink()
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{tables} tables, {count - tables} errors; slowest {max(times):.2f} s; peak memory {peak_mib:.0f} MiB")
