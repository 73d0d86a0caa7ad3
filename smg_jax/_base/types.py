"""Names for what is passed around. Parameters, updates and optimizer states have optax's."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar

import chex
import jax
import numpy as np
import optax
from jax.typing import ArrayLike

PRNGKey: TypeAlias = jax.Array

Array: TypeAlias = jax.Array | np.ndarray
"""On the host when the library is called directly, and traced under a caller's transformation."""

PyTree: TypeAlias = chex.ArrayTree
"""Arrays in any containers. A function that takes one does not care what they stand for."""

Tree = TypeVar("Tree")
"""A pytree that comes back with the same structure."""

Shapes: TypeAlias = chex.ArrayTree
"""A pytree with a `jax.ShapeDtypeStruct` in place of each array."""

Dataset: TypeAlias = chex.ArrayTree
"""Arrays with a common leading axis of examples."""

Batch: TypeAlias = chex.ArrayTree
"""Some examples of a `Dataset`, with the same structure."""

ModelState: TypeAlias = chex.ArrayTree
"""What a model changes without a gradient, such as batch statistics; or None."""

Metrics: TypeAlias = dict[str, chex.ArrayTree]
"""The loss and other values of a step, an epoch or a whole history, by name."""

Numbers: TypeAlias = Mapping[str, ArrayLike]
"""Hyperparameters that a program takes as arguments, so that new values compile nothing."""


class _Dataclass(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]


class _Flattens(Protocol):
    def tree_flatten(self) -> object: ...


class _FlattensWithKeys(Protocol):
    def tree_flatten_with_keys(self) -> object: ...


ArrayTree: TypeAlias = ArrayLike | Iterable[object] | _Dataclass | _Flattens | _FlattensWithKeys
"""A pytree of arrays as a caller passes it. A type checker takes chex's alias for anything."""


class Optimizer(Protocol):
    """An optax transformation or `MultiSteps`. A type checker takes optax's names for anything."""

    @property
    def init(self) -> Callable[..., optax.OptState]: ...

    @property
    def update(self) -> Callable[..., tuple[optax.Updates, optax.OptState]]: ...


class LossFn(Protocol):
    """A batch's mean loss. Options of `fit` and `sweep` add keywords and further results."""

    def __call__(self, params: optax.Params, batch: Batch, /, *args: Any, **kwargs: Any) -> Any: ...


class MetricsFn(Protocol):
    """The values to record at an epoch's end. With a model state, it gets `model_state=` too."""

    def __call__(
        self, params: optax.Params, data: Dataset, /, *args: Any, **kwargs: Any
    ) -> Metrics: ...


class StoppingRule(Protocol):
    """Whether to end the run, from an epoch's record and the run's state. It is traced."""

    def __call__(self, epoch_metrics: Metrics, state: Any, /) -> ArrayLike: ...
