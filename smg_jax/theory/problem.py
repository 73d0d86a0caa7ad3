"""The constants that the bounds depend on."""

from __future__ import annotations

import dataclasses

from smg_jax._base.checks import check_non_negative, check_positive, positive_integer


@dataclasses.dataclass(frozen=True)
class Problem:
    """F = (1/n)·Σ f_i with convex components and a minimiser w*.

    Attributes:
        num_examples: n, the number of components, which is the number of steps in an epoch.
        smoothness: L, a Lipschitz constant of every ∇f_i.
        variance: σ², the mean of ‖∇f_i(w*)‖².
        squared_distance: ‖w₀ − w*‖².
        strong_convexity: μ of F, or 0.
    """

    num_examples: int
    smoothness: float
    variance: float
    squared_distance: float
    strong_convexity: float = 0.0

    def __post_init__(self) -> None:
        count = positive_integer("num_examples", self.num_examples)
        object.__setattr__(self, "num_examples", count)
        check_positive("smoothness", self.smoothness)
        for name in ("smoothness", "variance", "squared_distance", "strong_convexity"):
            check_non_negative(name, getattr(self, name))
            object.__setattr__(self, name, float(getattr(self, name)))
        if self.strong_convexity > self.smoothness * (1 + 1e-9):
            raise ValueError(
                f"strong_convexity, {self.strong_convexity}, exceeds smoothness, "
                f"{self.smoothness}, which no function allows. Are the two swapped?"
            )
