"""What a run trains, and how its hyperparameters reach the user's code."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import optax

from smg_jax._base.types import Dataset, LossFn, Numbers, PRNGKey
from smg_jax._driver.devices import DataLayout
from smg_jax.shuffling.keys import as_key
from smg_jax.training.loss import Variables
from smg_jax.training.results import State


class TrainingProblem(NamedTuple):
    """What to train. `state` is from an earlier call, or None."""

    loss_fn: LossFn
    variables: Variables
    data: Dataset
    key: PRNGKey
    state: State | None

    def placed(self, layout: DataLayout) -> "TrainingProblem":
        """All but its data, which a `TracedRun` places."""
        variables, key, state = layout.bring((self.variables, self.key, self.state))
        return self._replace(variables=variables.on_device(), key=as_key(key), state=state)


class Hyperparameters(Protocol):
    """How a member's numbers, which are traced, reach its optimizer and its loss."""

    @property
    def numbers(self) -> Numbers:
        """One member's. Only their shapes count."""

    def optimizer(self, numbers: Numbers) -> optax.GradientTransformation: ...

    def loss_keywords(self, numbers: Numbers) -> Mapping[str, Any]: ...
