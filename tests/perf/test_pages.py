"""The user pages show extracts of the full results, and nothing of the project's targets."""

import re

import pytest

from perf import markdown, pages


@pytest.mark.parametrize(("name", "text"), pages.extracts().items(), ids=pages.extracts())
def test_an_extract_stands_once_and_matches_the_full_results(name, text):
    found = [markdown.blocks(page).get(name) for page in pages.PAGES]
    assert [each for each in found if each is not None] == [text], "run python -m perf.pages"


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_a_user_page_has_no_verdicts(page):
    assert not re.search(r"\| target \||\bmet \||\*\*missed\*\*", page.read_text("utf-8"))


def test_rewriting_a_block_leaves_the_rest_of_the_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- one -->\nold\n<!-- end -->\nb\n<!-- two -->\nkept\n<!-- end -->\n")
    assert markdown.rewrite(page, "one", markdown.as_table([{"x": 1234.5}, {"y": "z"}]))
    assert not markdown.rewrite(page, "three", "")
    found = markdown.blocks(page)
    assert markdown.as_rows(found["one"]) == [{"x": "1,234", "y": ""}, {"x": "", "y": "z"}]
    assert found["two"] == "kept"


def test_the_headline_says_when_a_peer_is_faster():
    row = {"workload": "text", "against": "skglm lasso", pages.OURS: 0.2, "times faster": 0.5}
    [headline] = pages.EXTRACTS["headline"]({"lasso": markdown.as_table([row])})
    assert headline["against"] == "2.0 times slower than the fastest lasso"
