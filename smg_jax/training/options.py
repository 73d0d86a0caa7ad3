"""What a run trains, and its options. Their defaults stand in `fit`'s signature alone."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypedDict

import optax
from jax.typing import ArrayLike

from smg_jax._base.checks import check_choice, check_function, positive_integer
from smg_jax._base.choices import OUTPUTS, OrderName, OutputName
from smg_jax._base.examples import (
    check_integers_fit,
    checked_examples,
    count_examples,
    with_arrays,
    with_columns_of,
)
from smg_jax._base.types import (
    Dataset,
    LossFn,
    MetricsFn,
    ModelState,
    Numbers,
    PRNGKey,
    PyTree,
    StoppingRule,
)
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.hooks import Callback, OnEpoch
from smg_jax.shuffling.keys import as_key
from smg_jax.training.loss import Variables
from smg_jax.training.results import State

OrderOption: TypeAlias = (
    OrderName | Literal["balanced"] | ArrayLike | Sequence[int] | Sequence[Sequence[int]]
)
OutputWeights: TypeAlias = ArrayLike | Sequence[float] | None


class LoopOptions(TypedDict, total=False):
    """The keywords that every kind of sweep passes on."""

    order: OrderOption
    state: PyTree
    on_epoch: OnEpoch | None
    callback: Callback | None
    progress: bool


class FitOptions(LoopOptions, total=False):
    """The keywords that `sweep` passes on."""

    batch_size: int | None
    output: OutputName
    output_weights: OutputWeights
    metrics: MetricsFn | None
    eval_data: Dataset
    eval_batch_size: int | None
    monitor: str | None
    maximize: bool | None
    patience: int | None
    min_delta: ArrayLike
    has_aux: bool
    with_key: bool
    model_state: ModelState
    stop: StoppingRule | None


class RunSettings(NamedTuple):
    """The options that shape a run's program, as given. A sweep's grid may vary any of them."""

    epochs: int
    batch_size: int | None
    order: OrderOption
    output: OutputName
    output_weights: OutputWeights
    metrics: MetricsFn | None
    eval_data: Dataset
    eval_batch_size: int | None
    monitor: str | None
    maximize: bool | None
    patience: int | None
    min_delta: ArrayLike
    has_aux: bool
    with_key: bool
    stop: StoppingRule | None

    @property
    def evaluates_examples(self) -> bool:
        """`metrics` may want more of `eval_data` than examples, unless that is cut into batches."""
        is_cut = self.metrics is None or self.eval_batch_size is not None
        return self.eval_data is not None and is_cut

    def with_eval_arrays(self, data: Dataset) -> "RunSettings":
        """`data` is the training data as the caller gave it."""
        eval_data = with_columns_of(data, self.eval_data)
        if self.evaluates_examples:
            return self._replace(eval_data=checked_examples(eval_data, "eval_data"))
        return self._replace(eval_data=with_arrays(eval_data, "eval_data", keep_text=True))

    def check(self) -> None:
        """What can be checked without the data or a trace."""
        for name, function in {"metrics": self.metrics, "stop": self.stop}.items():
            if function is not None:
                check_function(name, function)
        check_choice("output", self.output, OUTPUTS)
        if self.eval_batch_size is not None:
            positive_integer("eval_batch_size", self.eval_batch_size)
        if self.evaluates_examples:
            count_examples(self.eval_data, "eval_data")
        check_integers_fit(self.eval_data, "eval_data")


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
