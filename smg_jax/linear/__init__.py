"""Linear models, in O(non-zeros) a step."""

from smg_jax.linear.fit import fit, sweep
from smg_jax.linear.model import Model, SolveResult
from smg_jax.linear.solver.solve import solve

__all__ = ["Model", "SolveResult", "fit", "solve", "sweep"]
