"""The theorems against exact expectations, and the printed corollaries against real runs."""

import itertools

import numpy as np
import pytest
import scipy.optimize

from smg_jax import smg, sweep, theory
from tests.helpers import key
from tests.reference import algorithm_1


class Convex:
    """Three components, each a rank-one quadratic plus a softplus."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.a, self.c, self.b = (
            rng.normal(size=(3, 2)),
            rng.normal(size=(3, 2)),
            rng.normal(size=3),
        )
        self.optimum = scipy.optimize.root(self.full_gradient, np.zeros(2), tol=1e-13).x
        # From the optimum itself only the noise term is left to hold the bound up.
        self.start = self.optimum + rng.normal(size=2) * [0, 0.1, 3][seed % 3]
        self.problem = theory.Problem(
            num_examples=3,
            smoothness=((self.a**2).sum(axis=1) + (self.c**2).sum(axis=1) / 4).max(),
            variance=np.mean(
                [self.distance(self.gradient(self.optimum, [i]), 0) for i in range(3)]
            ),
            squared_distance=self.distance(self.start, self.optimum),
            strong_convexity=np.linalg.eigvalsh(self.a.T @ self.a / 3)[0],
        )

    @staticmethod
    def distance(a, b):
        return ((a - b) ** 2).sum(axis=-1)

    def value(self, w, i):
        return (w @ self.a[i] - self.b[i]) ** 2 / 2 + np.logaddexp(0, w @ self.c[i])

    def gradient(self, w, batch):
        a, b, c = self.a[batch[0]], self.b[batch[0]], self.c[batch[0]]
        return a * (a @ w - b) + c / (1 + np.exp(-c @ w))

    def full_gradient(self, w):
        return sum(self.gradient(w, [i]) for i in range(3)) / 3

    def gap(self, w):
        return sum(self.value(w, i) - self.value(self.optimum, i) for i in range(3)) / 3

    def enumerate(self, rates, beta):
        """The iterates of every sequence of permutations, and E[C_t]."""
        paths, divergences = [], []

        def visit(w, batch):
            linear = self.value(w, batch[0]) + self.gradient(w, batch) @ (self.optimum - w)
            divergences.append(self.value(self.optimum, batch[0]) - linear)

        for orders in itertools.product(itertools.permutations(range(3)), repeat=len(rates)):
            paths.append(
                algorithm_1(self.gradient, self.start, orders, rates / 3, beta, 1, visit)[0]
            )
        return np.array(paths), np.reshape(divergences, (-1, len(rates), 3)).sum(axis=2).mean(
            axis=0
        )


@pytest.fixture(params=itertools.product(range(9), [1, 2, 3]), ids=str)
def case(request):
    """A problem, β, and uneven rates whose largest sits on the limit."""
    seed, epochs = request.param
    convex, beta = Convex(seed), [0.0, 0.5, 0.9][seed // 3]
    shape = convex.rng.uniform(0.4, 1, epochs)
    alpha = max(shape[1:] / shape[:-1], default=1)
    limit = theory.largest_safe_rate(convex.problem, beta, alpha=alpha, strongly_convex=True)
    return convex, beta, limit * shape / shape.max()


def test_lemma_1(case):
    convex, beta, rates = case
    (paths, c), problem = convex.enumerate(rates, beta), convex.problem
    k = 1 / (2 * problem.smoothness * rates.max()) ** 2
    f = beta * np.append(0, c[:-1]) + (1 - beta) * c
    distances = convex.distance(paths, convex.optimum).mean(axis=0)
    noise = 4 * problem.smoothness * problem.variance / 9
    for t, rate in enumerate(rates):
        left = 2 * rate * convex.gap(paths[:, t + 1]).mean()
        right = (
            distances[t]
            - distances[t + 1]
            - 2 * rate / 3 * f[t]
            + noise * (1 - beta) ** 2 * rate**3
        )
        if t == 0:
            left, right = (1 - beta) * left, right + (1 - beta) * 2 * rate / 3 * f[t] / k
        else:
            right += 2 * rate / 3 * (f[t] + beta * f[t - 1]) / k
            right += noise * beta * (1 - beta) * rate * rates[t - 1] ** 2
        assert 0 < left <= right


def test_theorems_1_and_2(case):
    convex, beta, rates = case
    paths, _ = convex.enumerate(rates, beta)
    averaged = convex.gap(np.average(paths[:, 1:], axis=1, weights=rates)).mean()
    weighted = np.average(convex.gap(paths[:, 1:]).mean(axis=0), weights=rates)
    assert 0 < averaged <= weighted + 1e-15 <= theory.convex_bound(convex.problem, rates, beta)
    last = convex.distance(paths[:, -1], convex.optimum).mean()
    assert 0 < last <= theory.strongly_convex_bound(convex.problem, rates, beta)


@pytest.mark.parametrize(
    ("gamma", "rho", "start", "printed", "ours"),
    [(0.25, 1.0, 1.0, 2.2e-6, 0.30), (4.0, 0.001, 0.0, 6.1e-10, 2.8e-5)],
    ids=["corollary 3", "corollary 4"],
)
def test_the_printed_corollary_fails_and_theorem_2_holds(gamma, rho, start, printed, ours):
    size, epochs, beta = 100, 200, 0.5
    problem = theory.Problem(size, 1, 1, start**2, 1)
    rates = theory.strongly_convex_rates(problem, epochs, gamma=gamma, rho=rho)
    result = sweep(
        lambda w, a: ((w - a) ** 2).mean() / 2,
        start,
        np.repeat([1.0, -1.0], size // 2),
        lambda beta: smg(theory.to_schedule(problem, rates), beta=beta),
        {"beta": [beta]},
        epochs=epochs,
        key=key(),
        seeds=200,
        order="fisher_yates",
    )
    momentum = 1 + beta if rho == 1 else 1 + 2 * rho ** (1 / epochs) * beta
    noise = 4 * momentum * (rho * gamma * np.log(size**0.5 * epochs)) ** 2 / 3
    as_printed = (start**2 / (1 - beta) * np.exp(-gamma * rho / 2) + noise) / (size * epochs**2)
    bound = theory.strongly_convex_bound(problem, rates)
    assert (as_printed, bound) == pytest.approx((printed, ours), rel=0.03)
    assert 2 * as_printed < np.mean(np.square(result.params)) < bound
