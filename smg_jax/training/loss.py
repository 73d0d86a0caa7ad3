"""The user's loss and metrics behind one calling convention."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smg_jax._base.blocks import mean_over_blocks
from smg_jax._base.dtypes import at_least_float32, cast
from smg_jax._driver.jobs import Metrics


class Objective(NamedTuple):
    loss_fn: Callable[..., Any]
    metrics: Callable[..., Any] | None
    has_aux: bool
    with_key: bool
    options: Mapping[str, Any] = MappingProxyType({})

    def gradient(
        self, params: Any, model_state: Any, batch: Any, key: jax.Array | None
    ) -> tuple[Any, Any, Metrics]:
        """Returns the gradient, the new model state, and the loss with its auxiliary outputs."""
        grads, (model_state, record) = jax.grad(self.loss, has_aux=True)(
            params, model_state, batch, key
        )
        # For complex parameters, JAX's gradient is the conjugate of the steepest ascent.
        return jax.tree.map(jnp.conj, grads), model_state, record

    def loss(
        self, params: Any, model_state: Any, batch: Any, key: jax.Array | None
    ) -> tuple[jax.Array, tuple[Any, Metrics]]:
        stateful = model_state is not None
        extras = _state_argument(model_state) | ({"key": key} if self.with_key else {})
        loss = self.loss_fn(params, batch, **extras, **self.options)
        aux: Any = {}
        if stateful and self.has_aux:
            loss, both = _pair(loss, "(loss, (model_state, aux))")
            model_state, aux = _pair(both, "(loss, (model_state, aux))")
        elif stateful:
            loss, model_state = _pair(loss, "(loss, model_state)")
        elif self.has_aux:
            loss, aux = _pair(loss, "(loss, aux)")
        _check_scalar(loss)
        record = _extended({"loss": cast(loss, at_least_float32(loss))}, aux, "The aux of loss_fn")
        return loss, (model_state, record)

    def evaluate(
        self, record: Metrics, params: Any, model_state: Any, data: Any, key: jax.Array | None
    ) -> Metrics:
        """Adds the end-of-epoch metrics to `record`, or without them the loss on `data`."""
        if self.metrics is not None:
            values = self.metrics(params, data, **_state_argument(model_state))
            return _extended(record, values, "The result of metrics")

        def loss(block: Any, number: Any) -> jax.Array:
            own_key = None if key is None else jax.random.fold_in(key, number)
            return self.loss(params, model_state, block, own_key)[1][1]["loss"]

        return _extended(record, {"eval_loss": mean_over_blocks(loss, data)}, "Validation")


def _state_argument(model_state: Any) -> dict[str, Any]:
    return {} if model_state is None else {"model_state": model_state}


def _pair(value: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"With these options loss_fn must return {form}, got {_describe(value)}.")
    return value[0], value[1]


def _check_scalar(loss: Any) -> None:
    is_number = isinstance(loss, jax.Array | float)
    if not is_number or jnp.shape(loss) or not jnp.issubdtype(jnp.result_type(loss), jnp.floating):
        raise ValueError(
            f"loss_fn must return a real scalar, got {_describe(loss)}. Take the mean over the "
            "batch, and pass has_aux=True if it returns more than the loss."
        )


def _describe(value: Any) -> str:
    if isinstance(value, jax.Array):
        return f"{value.dtype} of shape {value.shape}"
    return f"a {type(value).__name__}"


def _extended(record: Metrics, values: Any, source: str) -> Metrics:
    if not isinstance(values, dict):
        raise ValueError(f"{source} must be a dict of arrays, got {_describe(values)}.")
    if taken := sorted(record.keys() & values.keys()):
        raise ValueError(f"{source} uses {taken[0]!r}, which history already has. Rename it.")
    # Floats, so that they can be averaged and an epoch that never ran can hold NaN.
    return record | jax.tree.map(lambda value: cast(value, at_least_float32(value)), values)
