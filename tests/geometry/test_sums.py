"""Exact sums, against math.fsum."""

import math

import numpy as np
import pytest

from exchange.sphere.sums import exact_sum, rounded, sum_by


@pytest.mark.parametrize(("least", "most"), [(-3, 3), (-300, 300), (-323, -305)])
def test_a_sum_is_correctly_rounded_however_it_is_split(least, most):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(3, 500)) * 10.0 ** rng.uniform(least, most, (3, 500)), rng.random(500)
    parts = [exact_sum(values[:, cells], weights[cells]) for cells in np.array_split(rng.permutation(500), 7)]
    assert rounded(exact_sum(values, weights)) == rounded(sum(parts)) == math.fsum((values * weights).ravel())


@pytest.mark.parametrize("sign", [1, -1])
def test_small_terms_survive_between_large_ones(sign):
    assert rounded(exact_sum(sign * np.array([1e16, 1, -1e16, 1]), np.ones(4))) == 2 * sign


def test_only_a_total_that_is_too_large_overflows():
    assert rounded(exact_sum(np.array([1e308, 1e308, -1e308]), np.ones(3))) == 1e308
    assert rounded(exact_sum(np.array([-1e308, -1e308]), np.ones(2))) == -math.inf


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_term_that_is_not_finite_spoils_the_sum_unless_its_weight_is_zero(bad):
    assert exact_sum(np.array([bad, 3]), np.ones(2)) is None
    assert rounded(exact_sum(np.array([bad, 3]), np.array([0.0, 1]))) == 3


def test_long_rows_do_not_gather_rounding():
    rng = np.random.default_rng(1)
    rows, values = rng.integers(3, size=300_000), rng.random(300_000)
    assert sum_by(rows, values, 4).tolist() == [math.fsum(values[rows == row]) for row in range(4)]
