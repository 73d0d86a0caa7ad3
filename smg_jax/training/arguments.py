"""Checks the arguments of `fit` and `sweep`, and gathers them into a `Run`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._checks import check_choice, check_non_negative_vector, is_traced, positive_integer
from smg_jax._dtypes import strongly_typed
from smg_jax.shuffling.orders import Order, checked_order
from smg_jax.training.devices import DataLayout
from smg_jax.training.monitoring import Callback, StoppingRule
from smg_jax.training.objective import Objective
from smg_jax.training.outputs import OUTPUTS
from smg_jax.training.results import RunState


class Run(NamedTuple):
    """What all members of a sweep share. Arrays in it are traced; the rest is static."""

    objective: Objective
    data: Any
    eval_data: Any
    size: int
    epochs: int
    batch_size: int
    order: Order
    output: str
    output_weights: jax.Array
    stop: StoppingRule | None
    callback: Callback | None
    progress: bool
    layout: DataLayout = DataLayout()


def checked_run(
    loss_fn: Callable[..., Any],
    data: Any,
    *,
    epochs: int,
    resuming: bool,
    batch_size: int = 1,
    order: Any = "reshuffle",
    output: str = "last",
    output_weights: Any = None,
    metrics: Callable[..., Any] | None = None,
    eval_data: Any = None,
    has_aux: bool = False,
    with_key: bool = False,
    stop: StoppingRule | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Run:
    functions = {"loss_fn": loss_fn, "metrics": metrics, "stop": stop, "callback": callback}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "loss_fn"):
            raise ValueError(f"{name} must be a function, got {function!r}.")
    check_choice("output", output, OUTPUTS)
    epochs, size = positive_integer("epochs", epochs), count_examples(data)
    return Run(
        objective=Objective(loss_fn, metrics, bool(has_aux), bool(with_key)),
        data=data,
        eval_data=eval_data,
        size=size,
        epochs=epochs,
        batch_size=min(positive_integer("batch_size", batch_size), size),
        order=checked_order(order, epochs, size),
        output=output,
        output_weights=_checked_output_weights(output_weights, epochs, resuming),
        stop=stop,
        callback=callback,
        progress=bool(progress),
    )


def count_examples(data: Any) -> int:
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data):
        name = f"data{jax.tree_util.keystr(path)}"
        if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
            raise ValueError(
                f"{name} must be an array with a leading axis of examples, got a "
                f"{type(leaf).__name__} of shape {getattr(leaf, 'shape', ())}. Convert it with "
                "numpy.asarray; for a sparse matrix use smg_jax.linear."
            )
        lengths[name] = leaf.shape[0]
    sizes = set(lengths.values())
    if len(sizes) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"All leaves of data must have the same length, but {found}.")
    if not any(sizes):
        raise ValueError("data is empty (length 0): it needs at least one example.")
    return sizes.pop()


def checked_state(state: Any, expected: RunState) -> RunState:
    """Refuses a saved state that this run could not have produced."""
    if not isinstance(state, RunState):
        raise ValueError(
            f"state must be the .state of an earlier result, got a {type(state).__name__}. Restore "
            "a checkpoint into a template: jax.eval_shape(lambda: fit(...).state)."
        )
    remedy = "Resume with the model, optimizer, output and grid that made it, or omit state."
    for field, given, wanted in zip(RunState._fields, state, expected, strict=True):
        found: object = jax.tree.structure(given)
        if found != jax.tree.structure(wanted):
            raise ValueError(
                f"state.{field} does not match this run: it has {found}, "
                f"but the run needs {jax.tree.structure(wanted)}. {remedy}"
            )
    wanted_leaves = jax.tree.leaves(expected)
    for (path, given), wanted in zip(jax.tree.leaves_with_path(state), wanted_leaves, strict=True):
        given = given if hasattr(given, "dtype") else jnp.asarray(given)
        if (given.shape, given.dtype) != (wanted.shape, wanted.dtype):
            raise ValueError(
                f"state{jax.tree_util.keystr(path)} does not match this run: it is {given.dtype} "
                f"of shape {given.shape}, but the run needs {wanted.dtype} of shape "
                f"{wanted.shape}. {remedy}"
            )
    return strongly_typed(state)


def _checked_output_weights(weights: Any, epochs: int, resuming: bool) -> jax.Array:
    if weights is None:
        weights = np.ones(epochs)
    check_non_negative_vector("output_weights", weights, epochs)
    if not resuming and not is_traced(weights) and not np.any(weights):
        raise ValueError("output_weights are all 0; at least one epoch must have a weight above 0.")
    return jnp.asarray(weights, jnp.result_type(float))
