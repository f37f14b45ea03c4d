"""Runs the manual. Each page gets an empty folder, and its blocks run in order.

A page of the released manual runs too, once today's page no longer holds all its examples. So nothing runs twice.
"""

import re

import pytest

from tests.manual import PAGES, distinct_pages, released_pages, run_blocks, todays_pages
from tests.support import slow

EXAMPLES = distinct_pages(todays_pages(), released_pages("v0_1_0"), "v0_1_0")
LONG_PAGES = ("tutorial.md", "identify.md", "multivariable.md")


@pytest.mark.parametrize("name", [slow(name) if name.endswith(LONG_PAGES) else name for name in EXAMPLES])
def test_the_examples_run(name, cli):
    run_blocks(name, EXAMPLES[name], cli)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
