"""The options of a run. Their defaults stand in `fit`'s signature alone."""

from collections.abc import Callable, Sequence
from typing import Any, TypedDict

from jax.typing import ArrayLike

from smg_jax._base.choices import OrderName, OutputName
from smg_jax._driver.hooks import Callback
from smg_jax.training.stopping import StoppingRule

OrderOption = OrderName | ArrayLike | Sequence[int] | Sequence[Sequence[int]]


class LoopOptions(TypedDict, total=False):
    """What every kind of run takes."""

    order: OrderOption
    state: Any
    on_epoch: Callable[[Any], Any] | None
    callback: Callback | None
    progress: bool


class FitOptions(LoopOptions, total=False):
    batch_size: int
    output: OutputName
    output_weights: ArrayLike | Sequence[float] | None
    metrics: Callable[..., dict[str, Any]] | None
    eval_data: Any
    monitor: str | None
    maximize: bool | None
    patience: int | None
    min_delta: ArrayLike
    has_aux: bool
    with_key: bool
    model_state: Any
    stop: StoppingRule | None
