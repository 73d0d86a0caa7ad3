"""The options that a sweep passes on. Their defaults stand in `fit`'s signature alone."""

from collections.abc import Callable, Mapping, Sequence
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
    maximize: bool
    patience: int | None
    has_aux: bool
    with_key: bool
    model_state: Any
    stop: StoppingRule | None


def with_defaults(given: Mapping[str, Any], known: type, fit: Callable[..., Any]) -> dict[str, Any]:
    """The given options, which must be keys of `known`, and `fit`'s defaults for the others."""
    names = sorted(known.__annotations__)
    if unknown := [name for name in given if name not in names]:
        raise TypeError(f"sweep got the unknown option {unknown[0]!r}; it passes on {names}.")
    return {**(fit.__kwdefaults__ or {}), **given}
