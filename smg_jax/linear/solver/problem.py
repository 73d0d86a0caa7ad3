"""What the solver minimises."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from smg_jax.linear.losses import Targets


class Problem(NamedTuple):
    """In the solver's basis. The rows' weights are positive, with mean 1."""

    matrix: scipy.sparse.csr_matrix
    targets: Targets
    row_weights: np.ndarray
    loss: str
    l2: float
    l1: float
    fit_intercept: bool
