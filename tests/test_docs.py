"""Runs the manual. Each page gets an empty folder, and its blocks run in order.

An `sh` block holds `rtctl` commands, which must exit with 0 unless they end in `# exits with N`. A `python` block is
executed. A `toml` block that starts with `# NAME.toml` is written to that file. `console` blocks need hardware or a
screen, and `text` blocks show output.
"""

import re
import shlex
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").glob("*.md")])


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```$", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, cli):
    names = {"__name__": "example"}
    for language, text in blocks(page):
        if language == "toml" and (named := re.match(r"# (\S+\.toml)", text)):
            Path(named[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                if words := shlex.split(line, comments=True):
                    assert words[0] == "rtctl", line
                    status = re.search(r"# exits with (\d)", line)
                    cli(shlex.join(words[1:]), status=int(status[1]) if status else 0)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
