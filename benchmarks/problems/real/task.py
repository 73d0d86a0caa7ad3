"""A Flax network with its data and the length of its training."""

from typing import NamedTuple

import flax.linen as nn
import numpy as np
from flax.typing import VariableDict


class Examples(NamedTuple):
    inputs: np.ndarray
    labels: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Examples":
        return Examples(self.inputs[rows], self.labels[rows])


class Task(NamedTuple):
    """`model(inputs, training)` gives logits. Of `variables`, only "params" is trained.

    The two rates are where the search for that optimizer's best rate begins.
    With a `share` below 1, training ends after that share of the epochs.
    """

    model: nn.Module
    variables: VariableDict
    train: Examples
    validation: Examples
    batch_size: int
    epochs: int
    adamw_rate: float
    smg_rate: float
    share: float = 1.0

    @property
    def steps_per_epoch(self) -> int:
        return len(self.train.labels) // self.batch_size

    @property
    def steps(self) -> int:
        return int(self.share * self.epochs * self.steps_per_epoch)
