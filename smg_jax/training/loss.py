"""The user's loss and metrics behind one calling convention."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.blocks import mean_over_blocks
from smg_jax._base.checks import check_inexact
from smg_jax._base.dtypes import at_least_float32, cast, strongly_typed
from smg_jax._base.examples import check_integers_fit
from smg_jax._base.keywords import Keywords
from smg_jax._base.types import Batch, Dataset, LossFn, Metrics, MetricsFn, ModelState, PRNGKey


class Variables(NamedTuple):
    """All arrays of a model."""

    params: optax.Params
    model_state: ModelState

    def check(self) -> None:
        check_inexact(self.params)
        check_integers_fit(self.model_state, "model_state")

    def on_device(self) -> "Variables":
        return strongly_typed(self)


class Gradient(NamedTuple):
    """What the loss gives for one batch. `record` holds the loss and its auxiliary outputs."""

    grads: optax.Updates
    model_state: ModelState
    record: Metrics


class UserLoss(NamedTuple):
    """`keywords` are the values of a sweep's config that go to `loss_fn`."""

    loss_fn: LossFn
    metrics: MetricsFn | None = None
    has_aux: bool = False
    with_key: bool = False
    keywords: Mapping[str, Any] = MappingProxyType({})

    def gradient(self, variables: Variables, batch: Batch, key: PRNGKey | None) -> Gradient:
        differentiated = jax.grad(self._loss, has_aux=True)
        grads, (model_state, record) = differentiated(*variables, batch, key)
        # For complex parameters, JAX's gradient is the conjugate of the steepest ascent.
        return Gradient(jax.tree.map(jnp.conj, grads), model_state, record)

    def value(self, variables: Variables, batch: Batch, key: PRNGKey | None) -> jax.Array:
        _, (_, record) = self._loss(*variables, batch, key)
        return record["loss"]

    def evaluate(
        self, record: Metrics, variables: Variables, data: Dataset, key: PRNGKey, rows: int | None
    ) -> Metrics:
        """Adds the metrics to `record`, or without them the loss. `rows` are those of one call."""
        source = "Validation" if self.metrics is None else "The result of metrics"

        def on_block(block: Batch, number: jax.Array | int) -> Metrics:
            own_key = jax.random.fold_in(key, number)
            if self.metrics is None:
                return {"eval_loss": self.value(variables, block, own_key)}
            keywords = self._metrics_keywords(own_key) | _state_keyword(variables.model_state)
            return _extended({}, self.metrics(variables.params, block, **keywords), source)

        return _extended(record, mean_over_blocks(on_block, data, rows), source)

    def _metrics_keywords(self, key: PRNGKey) -> dict[str, Any]:
        """Those that it names. Without `with_key`, a default for `key` stands."""
        takes = Keywords.of(self.metrics, after=2)
        offered = dict(self.keywords)
        if self.with_key or "key" in takes.required:
            offered["key"] = key
        return {name: value for name, value in offered.items() if name in takes.named}

    def _loss(
        self, params: optax.Params, model_state: ModelState, batch: Batch, key: PRNGKey | None
    ) -> tuple[jax.Array, tuple[ModelState, Metrics]]:
        extras = _state_keyword(model_state) | ({"key": key} if self.with_key else {})
        loss = self.loss_fn(params, batch, **extras, **self.keywords)
        aux: object = {}
        if model_state is not None and self.has_aux:
            loss, both = _pair(loss, "(loss, (model_state, aux))")
            model_state, aux = _pair(both, "(loss, (model_state, aux))")
        elif model_state is not None:
            loss, model_state = _pair(loss, "(loss, model_state)")
        elif self.has_aux:
            loss, aux = _pair(loss, "(loss, aux)")
        _check_scalar(loss)
        record = _extended({"loss": cast(loss, at_least_float32(loss))}, aux, "The aux of loss_fn")
        return loss, (model_state, record)


def _state_keyword(model_state: ModelState) -> dict[str, ModelState]:
    return {} if model_state is None else {"model_state": model_state}


def _pair(value: object, form: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"With these options loss_fn must return {form}, got {_describe(value)}.")
    return value[0], value[1]


def _check_scalar(loss: object) -> None:
    is_scalar = isinstance(loss, jax.Array | float) and jnp.shape(loss) == ()
    if not is_scalar or not jnp.issubdtype(jnp.result_type(loss), jnp.floating):
        raise ValueError(
            f"loss_fn must return a real scalar, got {_describe(loss)}. Take the mean over the "
            "batch, and pass has_aux=True if it returns more than the loss."
        )


def _describe(value: object) -> str:
    if isinstance(value, jax.Array):
        return f"{value.dtype} of shape {value.shape}"
    return f"a {type(value).__name__}"


def _extended(record: Metrics, values: object, source: str) -> Metrics:
    if not isinstance(values, dict):
        raise ValueError(f"{source} must be a dict of arrays, got {_describe(values)}.")
    if taken := sorted(record.keys() & values.keys()):
        raise ValueError(f"{source} uses {taken[0]!r}, which history already has. Rename it.")
    # Floats, so that they can be averaged and an epoch that never ran can hold NaN.
    return record | jax.tree.map(lambda value: cast(value, at_least_float32(value)), values)
