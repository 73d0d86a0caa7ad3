"""Named choices. Nothing here imports JAX, so that the command's help needn't wait for it."""

from typing import Literal, get_args

INT32_MAX = 2**31 - 1

OrderName = Literal["reshuffle", "shuffle_once", "incremental", "fisher_yates"]
OutputName = Literal["last", "sampled", "average", "best"]
LossName = Literal["logistic", "squared", "squared_hinge", "softmax"]

ORDERS: tuple[OrderName, ...] = get_args(OrderName)
OUTPUTS: tuple[OutputName, ...] = get_args(OutputName)
LOSS_NAMES: tuple[LossName, ...] = get_args(LossName)
