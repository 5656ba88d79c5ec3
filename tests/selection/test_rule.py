"""The rule that chooses among a search's candidates, and the standard errors that it is given."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import sem

from sr3nb._selection.search import race, rule
from sr3nb._selection.search.evidence import Evidence, Score
from sr3nb._selection.search.held_out import Parts
from sr3nb._selection.search.settings import Candidate


def chosen(name, errors, sizes, kinds, doubt=1.0, unit=1.0):
    """`kinds` has a letter for each candidate: w, r for a refit, or s for the subset."""
    kinds, places = np.array(list(kinds)), np.arange(len(errors))
    scores = rule.Scores(
        errors=unit * np.array(errors),
        sizes=np.array(sizes, float),
        is_shrunk=kinds == "w",
        is_subset=kinds == "s",
        unit=unit,
        gap_se=lambda other: unit * doubt * (places != other),
        fold_se=np.full(places.size, unit * doubt),
    )
    return rule.choose(name, scores)


def test_min_takes_the_least_error_and_1se_the_sparsest_within_a_standard_error():
    path = [1.0, 0.56, 0.54, 0.5, 0.51], [0, 1, 2, 3, 4], "wwwww"
    assert chosen("min", *path, doubt=0.05) == 3
    assert chosen("1se", *path, doubt=0.05) == 2


@pytest.mark.parametrize(("behind", "expected"), [(0.004, 0), (0.006, 1)])
def test_capped_gives_up_at_most_the_cap_for_a_sparser_model(behind, expected):
    assert chosen("capped", [0.5 + behind, 0.5], [1, 2], "rr") == expected


@pytest.mark.parametrize(("behind", "expected"), [(0.0019, 0), (0.0021, 1)])
def test_capped_gives_up_at_most_two_standard_errors_of_the_gap(behind, expected):
    assert chosen("capped", [0.5 + behind, 0.5], [1, 2], "rr", doubt=0.001) == expected


@pytest.mark.parametrize(("lead", "expected"), [(0.04, 0), (0.06, 1)])
def test_capped_distrusts_a_refits_lead_of_under_half_a_standard_error(lead, expected):
    assert chosen("capped", [0.5, 0.5 - lead], [5, 5], "wr", doubt=0.1) == expected
    assert chosen("min", [0.5, 0.5 - lead], [5, 5], "wr", doubt=0.1) == 1


def test_ties_go_to_the_subset_then_to_w_then_to_the_middle_of_the_path():
    assert chosen("min", [0.5] * 3, [2] * 3, "wrs") == 2
    assert chosen("min", [0.5] * 3, [0] * 3, "rrw") == 2
    assert chosen("min", [0.5] * 5, [2] * 5, "rrrrr") == 2


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(rule.RULES), st.integers(-200, 200))
def test_the_choice_depends_on_neither_the_units_nor_the_order(seed, name, power):
    rng = np.random.default_rng(seed)
    errors, sizes = 0.5 + 0.02 * rng.random(9), rng.permutation(9)
    kinds, order = rng.choice(["w", "r"], 9), rng.permutation(9)
    again = chosen(name, errors[order], sizes[order], kinds[order], 0.004, 2.0**power)
    assert order[again] == chosen(name, errors, sizes, kinds, 0.004)


def table_of(losses, folds=1):
    """Return the table of a path on which each row of `losses` is a candidate, each denser."""
    evidence = Evidence(losses.shape[1], is_score=False)
    candidates = [Candidate(0, place, False) for place in range(len(losses))]
    for fold, part in enumerate(np.split(losses, folds, axis=1)):
        rows = part.shape[1]
        scores = {each: Score(part[i].mean(), i, part[i]) for i, each in enumerate(candidates)}
        evidence.add(fold, Parts(rows, rows, np.full(rows, 1 / rows)), scores)
    return evidence.table(candidates)


def test_a_gaps_standard_error_is_that_of_the_paired_differences_over_all_folds():
    losses = np.random.default_rng(0).exponential(size=(3, 60))
    table = table_of(losses, folds=3)
    assert_allclose(table.errors, losses.mean(axis=1))
    assert_allclose(table.gap_se(1), sem(losses - losses[1], axis=1))


def test_a_candidate_contends_until_it_is_three_standard_errors_behind():
    signs = np.resize([1.0, -1.0], 10_000)  # The standard error of their mean is 0.01.
    losses = np.array([9 + 0 * signs, 1 + 0 * signs, 1.01 + signs, 1.04 + signs])
    assert [each.place for each in race.contenders(table_of(losses), "min")] == [1, 2]


def test_the_rows_that_would_settle_a_choice_grow_with_the_variance_of_the_gap():
    signs = np.resize([1.0, -1.0], 10_000)
    paths = (np.array([2 + 0 * signs, 1 + 0 * signs, 1.005 + each * signs]) for each in (1, 3))
    # A margin of 0.005 and a gain worth having of 0.005 must exceed two standard errors.
    assert_allclose([race.shortfall(table_of(each), "min") for each in paths], [4, 36], rtol=1e-3)
