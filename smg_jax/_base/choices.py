"""Named choices and defaults. They import no JAX, so the command's help needn't wait for it."""

from typing import Final, Literal, get_args

INT32_MAX = 2**31 - 1

OrderName = Literal["reshuffle", "shuffle_once", "incremental", "fisher_yates"]
OutputName = Literal["last", "sampled", "average", "best"]
LossName = Literal["logistic", "squared", "squared_hinge", "softmax"]

ORDERS: tuple[OrderName, ...] = get_args(OrderName)
OUTPUTS: tuple[OutputName, ...] = get_args(OutputName)
# This order comes from a run's gradients, and not from its key alone.
BALANCED: Final = "balanced"
LOSS_NAMES: tuple[LossName, ...] = get_args(LossName)

# The defaults of linear.solve, which the estimators and the command share.
TOLERANCE, MAX_EPOCHS = 1e-7, 1000

# The defaults of datasets.Limits.
MAX_INDEX, MAX_LINE_BYTES, MAX_BYTES = 100_000_000, 64 << 20, 4 << 30

BUNDLED_SET = "breast_cancer"
# Training file first. The paper trains on ijcnn1.t, despite its name.
SET_FILES = {"w8a": ("w8a", "w8a.t"), "ijcnn1": ("ijcnn1.t.bz2", "ijcnn1.bz2")}
SET_NAMES = (BUNDLED_SET, *SET_FILES)


def is_balanced(order: object) -> bool:
    """An order may be an array, which cannot be compared with a name."""
    return isinstance(order, str) and order == BALANCED
