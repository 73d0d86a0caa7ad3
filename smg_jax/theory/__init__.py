"""The paper's guarantees for random reshuffling, in float64 on the host.

Every rate here is an *epoch rate* η_t. One step uses η_t / n; `to_schedule` converts.
"""

from smg_jax.theory.bounds import convex_bound, largest_safe_rate, strongly_convex_bound
from smg_jax.theory.estimates import estimate_smoothness, gradient_variance
from smg_jax.theory.linear_problem import linear_problem
from smg_jax.theory.problem import Problem
from smg_jax.theory.rates import convex_rates, epochs_needed, strongly_convex_rates, to_schedule

__all__ = [
    "Problem",
    "convex_bound",
    "convex_rates",
    "epochs_needed",
    "estimate_smoothness",
    "gradient_variance",
    "largest_safe_rate",
    "linear_problem",
    "strongly_convex_bound",
    "strongly_convex_rates",
    "to_schedule",
]
