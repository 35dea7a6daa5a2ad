"""Each relative link in the docs leads to a file, and each anchor to a heading."""

import re
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


@cache
def parse(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def links(page):
    spans = (span for block in parse(page) for span in block.children or ())
    return [span.attrs[key] for span in spans for key in ("href", "src") if key in span.attrs]


@cache
def anchors(page):
    """Return the anchors that GitHub gives a page's headings."""
    blocks, slugs = parse(page), []
    for i, block in enumerate(blocks):
        if block.type == "heading_open":
            text = "".join(span.content for span in blocks[i + 1].children)
            slugs.append(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-"))
    return {f"{slug}-{n}" if n else slug for slug in slugs for n in range(slugs.count(slug))}


def is_broken(page, link):
    url = urlsplit(link)
    if url.scheme:
        return False
    target = page.parent / unquote(url.path) if url.path else page
    if url.fragment and target.suffix == ".md" and target.exists():
        return unquote(url.fragment) not in anchors(target)
    return not target.exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    assert [link for link in links(page) if is_broken(page, link)] == []
