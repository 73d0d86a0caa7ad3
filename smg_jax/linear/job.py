"""From the arguments of `linear.fit` or `linear.sweep` to a job for the driver, and back."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from smg_jax._base.checks import check_non_negative, is_traced, is_zero, positive_integer
from smg_jax._driver.jobs import Job, Loop, Outcome
from smg_jax._xla.programs import call_compiled
from smg_jax.linear.decay import classify_decay
from smg_jax.linear.epoch import Form, Hyperparameters, Iterate
from smg_jax.linear.lanes import Lanes, Shape, on_lanes
from smg_jax.linear.losses import LOSSES, encode_labels
from smg_jax.linear.model import Model
from smg_jax.linear.rates import rates_by_epoch
from smg_jax.linear.rows import compute_dtype, to_rows
from smg_jax.linear.state import to_iterate, to_state
from smg_jax.shuffling.orders import Shuffle, checked_order, epoch_number, name_and_table
from smg_jax.training.probes import Beginning
from smg_jax.training.results import RunState
from smg_jax.transforms.momentum import check_momentum

_ITERATE = Iterate._make(Iterate._fields)  # For its structure alone.


class LinearRun:
    """Members that differ in their hyperparameters alone. `options` holds the rest."""

    def __init__(
        self, matrix: scipy.sparse.csr_matrix, names: Any, y: Any, options: Mapping[str, Any]
    ) -> None:
        self.matrix, self.names, self.options = matrix, names, options
        self.epochs, self.loss = positive_integer("epochs", options["epochs"]), options["loss"]
        self.targets = encode_labels(y, self.loss, matrix.shape[0], options["classes"])
        self.outputs = (self.targets.outputs,) if self.loss == "softmax" else ()
        self.dtype = compute_dtype(matrix)

    def state_shapes(self) -> RunState:
        """Those of one member."""
        shapes = [(self.matrix.shape[1], *self.outputs)] * 2 + [self.outputs] * 2
        iterate = Iterate._make(jax.ShapeDtypeStruct(shape, self.dtype) for shape in shapes)
        return jax.eval_shape(to_state, iterate, jax.ShapeDtypeStruct((), jnp.int32))

    def job(
        self, members: list[Mapping[str, Any]], keys: jax.Array, axes: tuple[int, ...], state: Any
    ) -> Job:
        """`axes` are the leading axes of the result and of `state`: none for `fit`."""
        (size, width), start, moved = self.matrix.shape, None, None
        order = checked_order(self.options["order"], self.epochs, size)
        self.counts = np.zeros(axes, np.int32)
        if is_traced(state):
            raise ValueError(
                "state is traced, but linear models read it on the host. Leave jit out."
            )
        if state is not None:
            start, self.counts = jax.device_get((to_iterate(state), state.epoch))
            moved = _moved_columns(start, len(axes))
        # A member that diverged lags behind. It follows the orders and rates of the others.
        first_epoch = self.counts.reshape(-1, len(keys)).max(axis=0)
        hyper = _hyperparameters(members, int(first_epoch.max()), self.epochs, size, self.dtype)
        rows, kept = to_rows(self.matrix, self.targets.values, moved)
        self.shape, (name, table) = Shape(axes, width, self.outputs, kept), name_and_table(order)
        decay = classify_decay(hyper.rate, hyper.beta, hyper.l2, size)
        form = Form(self.loss, bool(self.options["fit_intercept"]), decay)
        shuffle = Shuffle.of(order, keys, first_epoch, size)
        method = Lanes(rows, hyper._replace(rate=None), form, name, shuffle, axes)
        loop = Loop(method, {"loss": np.full(axes, np.nan, self.dtype)}, align=on_lanes)
        if start is None:
            lanes = call_compiled(Shape.zeros, self.shape, self.dtype, like=_ITERATE)
        else:
            lanes = call_compiled(Shape.to_lanes, self.shape, start, like=_ITERATE)
        return Job(loop, lanes, (hyper.rate, table), self.epochs, first_epoch)

    def finish(self, outcome: Outcome) -> tuple[Outcome, Model]:
        iterate, epoch = call_compiled(
            _finish, self.shape, outcome.state, self.counts, outcome.epochs_run, like=(_ITERATE, 0)
        )
        model = Model(
            iterate.weights, iterate.intercept, self.loss, self.targets.classes, self.names
        )
        return outcome._replace(state=to_state(iterate, epoch)), model

    def beginning(self) -> Beginning:
        def at_zero(stride: int) -> float:
            targets = self.targets.values[::stride]
            margins = np.zeros((self.targets.outputs, len(targets)))
            return float(LOSSES[self.loss].evaluate(np, margins, targets)[0].mean())

        return Beginning(at_zero(self.matrix.shape[0] // 256 + 1), functools.partial(at_zero, 1))


def _finish(shape: Shape, lanes: Iterate, counts: jax.Array, epochs_run: jax.Array) -> Any:
    return shape.from_lanes(lanes), epoch_number(counts, epochs_run)


def _moved_columns(start: Iterate, axis: int) -> np.ndarray:
    moved = (np.asarray(start.weights) != 0) | (np.asarray(start.anchor) != 0)
    return moved.any(axis=tuple(other for other in range(moved.ndim) if other != axis))


def _hyperparameters(
    members: list[Mapping[str, Any]], first_epoch: int, epochs: int, size: int, dtype: np.dtype
) -> Hyperparameters:
    """The rate has the axes (epoch, member)."""
    for member in members:
        check_momentum(member["beta"], member["anchor_decay"])
        check_non_negative("l2", member["l2"])
    rates = [rates_by_epoch(m["learning_rate"], first_epoch, epochs, size) for m in members]
    columns = rates, *([m[name] for m in members] for name in ("beta", "l2", "anchor_decay"))
    rate, beta, l2, decay = ((jnp if is_traced(c) else np).asarray(c, dtype) for c in columns)
    return Hyperparameters(rate.T, beta, l2, None if is_zero(decay) else decay)
