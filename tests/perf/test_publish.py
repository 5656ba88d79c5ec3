"""The user pages show extracts of the full results, and nothing of the project's targets."""

import re

import pytest

from perf import publish

PAGES = [publish.README, *sorted(publish.DOCS.glob("*.md"))]


@pytest.mark.parametrize("page", publish.EXTRACTS, ids=lambda page: page.name)
def test_a_pages_generated_blocks_match_the_full_results(page):
    assert publish.blocks(page) == publish.extracts()[page], "run python -m perf.publish"


def test_no_other_page_has_a_generated_block_that_would_go_stale():
    with_blocks = {page for page in PAGES if publish.blocks(page)}
    assert with_blocks == {*publish.EXTRACTS, publish.EXPERIMENTS}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_user_page_has_no_verdicts(page):
    assert not re.search(r"\| target \||\bmet \||\*\*missed\*\*", page.read_text("utf-8"))


def test_rewriting_a_block_leaves_the_rest_of_the_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!-- one -->\nold\n<!-- end -->\nb\n<!-- two -->\nkept\n<!-- end -->\n")
    assert publish.rewrite(page, "one", publish.as_table([{"x": 1234.5}, {"y": "z"}]))
    assert not publish.rewrite(page, "three", "")
    found = publish.blocks(page)
    assert publish.as_rows(found["one"]) == [{"x": "1,234", "y": ""}, {"x": "", "y": "z"}]
    assert found["two"] == "kept"


def test_the_headline_puts_each_ratio_beside_the_times_of_its_own_run():
    def table(peer, theirs, ours):
        times = {"peer, s": theirs, publish.OURS: ours, "times faster": theirs / ours}
        return publish.as_table([{"workload": "text", "against": peer, **times}])

    tables = {"sparse": table("PyProximal", 3.0, 0.1), "lasso": table("skglm lasso", 0.1, 0.2)}
    rows = publish.EXTRACTS[publish.README]["headline"](tables)
    assert [list(row.values())[1:] for row in rows] == [
        ["SR3 in PyProximal", "3", "0.1", "30 times faster"],
        ["the fastest lasso: skglm", "0.1", "0.2", "2.0 times slower"],
    ]
