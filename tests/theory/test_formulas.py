import dataclasses
import math

import numpy as np
import pytest

from smg_jax import theory

P = theory.Problem(50, smoothness=2, variance=30, squared_distance=0.4, strong_convexity=0.5)
KINDS = [
    (False, theory.convex_rates, theory.convex_bound),
    (True, theory.strongly_convex_rates, theory.strongly_convex_bound),
]


@pytest.mark.parametrize("rates", [[0.1], [0.1, 0.05, 0.08], [0.2, 0.1]])
def test_the_bounds_are_the_theorems_written_out(rates):
    alpha, beta = max(np.divide(rates[1:], rates[:-1]), default=1), 0.3
    cubes = sum(rate**3 for rate in rates)
    first = 0.4 / (2 * (1 - beta) * sum(rates))
    first += 4 * 2 * 30 * (1 + alpha * beta) / (6 * 50 * (1 - beta)) * cubes / sum(rates)
    assert theory.convex_bound(P, rates, beta) == pytest.approx(first, rel=1e-12)
    k = 1 + alpha * beta * (1 + 0.5 * max(rates))
    products = [math.prod(1 + 0.5 * rate for rate in rates[j:]) for j in range(len(rates))]
    noise = sum(rate**3 * (k - beta) / p for rate, p in zip(rates, products, strict=True))
    second = 0.4 / ((1 - beta) * products[0]) + 4 * 2 * 30 / (3 * 50) * noise
    assert theory.strongly_convex_bound(P, rates, beta) == pytest.approx(second, rel=1e-12)


def test_a_hundred_thousand_epochs_reach_the_closed_form_limit():
    limit = 4 * 2 * 30 / (3 * 50) * (1 + 0.5 * 0.5 * 0.1) * 0.1**2 / 0.5
    assert theory.strongly_convex_bound(P, np.full(100_000, 0.1)) == pytest.approx(limit)


@pytest.mark.parametrize("rho", [1.0, 0.1])
def test_the_corollaries_rates(rho):
    decay = rho ** (np.arange(1, 1001) / 1000)
    convex = theory.convex_rates(P, 1000, gamma=0.2, rho=rho)
    np.testing.assert_allclose(convex, 0.2 * (50 / 1000) ** (1 / 3) * decay)
    strong = theory.strongly_convex_rates(P, 1000, rho=rho)
    np.testing.assert_allclose(strong, 4 / 0.5 * math.log(50**0.5 * 1000) / 1000 * decay)


@pytest.mark.parametrize("rho", [1.0, 0.1])
def test_the_default_gamma_minimises_the_convex_bound(rho):
    rates = theory.convex_rates(P, 1000, rho=rho)
    lower, best, higher = (theory.convex_bound(P, factor * rates) for factor in (0.99, 1, 1.01))
    assert best < min(lower, higher)


@pytest.mark.parametrize(("strong", "make_rates", "bound"), KINDS)
@pytest.mark.parametrize(("epochs", "rho"), [(1, 1.0), (1, 0.5), (5, 0.01)])
def test_default_rates_are_capped_and_larger_ones_refused(strong, make_rates, bound, epochs, rho):
    problem = dataclasses.replace(P, variance=0)
    rates, alpha = make_rates(problem, epochs, rho=rho), rho ** (1 / epochs) if epochs > 1 else 1
    k = 1 + alpha * 0.5 * (1 + strong * 0.5 * rates[0])
    assert rates[0] == pytest.approx(1 / (2 * 2 * k**0.5), rel=1e-12)
    assert bound(problem, rates) > 0
    with pytest.raises(ValueError, match=rf"1/\(2L√K\).*allowed is {rates[0]:.6g}"):
        bound(problem, 1.0001 * rates)
    with pytest.raises(ValueError, match=r"gamma = 100 cannot be used.*1/\(2L√K\)"):
        make_rates(problem, epochs, gamma=100, rho=rho)


@pytest.mark.parametrize(("strong", "make_rates", "bound"), KINDS)
@pytest.mark.parametrize("tolerance", [0.05, 1e-3])
def test_epochs_needed_is_where_the_bound_crosses(strong, make_rates, bound, tolerance):
    epochs = theory.epochs_needed(P, tolerance, strongly_convex=strong)
    before, at = (bound(P, make_rates(P, count)) for count in (epochs - 1, epochs))
    assert at <= tolerance < before


def test_extreme_problems():
    assert theory.epochs_needed(P, 1e9) == 1
    assert theory.epochs_needed(P, 1e-12) > 10**16
    at_optimum = theory.Problem(1, 1, 1, 0, 1)
    for _, make_rates, bound in KINDS:
        assert 0 < bound(at_optimum, make_rates(at_optimum, 1)) < 1


def test_the_schedule_divides_by_n():
    schedule = theory.to_schedule(P, [0.2, 0.1])
    assert [float(schedule(step)) for step in (0, 49, 50)] == pytest.approx([4e-3, 4e-3, 2e-3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.convex_bound(P, []), "one entry an epoch"),
        (lambda: theory.convex_bound(P, [0.1, 0]), "epoch 2 has rate 0"),
        (lambda: theory.convex_bound(P, [np.nan]), "finite"),
        (lambda: theory.convex_bound(P, [0.001, 0.1]), "α = 100"),
        (lambda: theory.convex_bound(P, [0.1], beta=1), "beta"),
        (lambda: theory.strongly_convex_rates(theory.Problem(5, 1, 1, 1), 9), "strong_convexity"),
        (lambda: theory.convex_rates(P, 9, rho=2), "rho"),
        (lambda: theory.epochs_needed(P, 0), "tolerance"),
        (lambda: theory.Problem(5, 0, 1, 1), "smoothness"),
        (lambda: theory.Problem(5, 1, -1, 1), "variance"),
        (lambda: theory.Problem(5, 1, 1, 1, 2), "exceeds smoothness"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
