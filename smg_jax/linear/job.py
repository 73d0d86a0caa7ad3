"""From the arguments of `linear.fit` or `linear.sweep` to a job for the driver, and back."""

import copy
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.typing import ArrayLike

from smg_jax._base.checks import (
    array_library,
    check_non_negative,
    is_traced,
    is_zero,
)
from smg_jax._base.choices import INT32_MAX, LossName, is_balanced
from smg_jax._base.frames import ColumnNames
from smg_jax._base.types import Array, PRNGKey, PyTree, Shapes
from smg_jax._driver.devices import DataLayout
from smg_jax._driver.jobs import EpochJob, EpochRule, Members, Outcome, Status, blank_record
from smg_jax._xla.forms import known_form
from smg_jax._xla.programs import call_compiled
from smg_jax._xla.threads import usable_threads
from smg_jax.linear.epoch import Form, Hyperparameters, Iterate, classify_decay
from smg_jax.linear.inputs import Labels
from smg_jax.linear.lanes import Lanes, ModelShape, on_lanes
from smg_jax.linear.losses import LOSSES, encode_labels, objective
from smg_jax.linear.model import Coefficients, Model
from smg_jax.linear.rates import Rate, rates_by_epoch
from smg_jax.linear.rows import compute_dtype, to_rows
from smg_jax.shuffling.orders import Shuffle, checked_order, epoch_number, name_and_table
from smg_jax.training.diagnosis import RunFacts
from smg_jax.training.options import OrderOption
from smg_jax.training.results import RunState, State
from smg_jax.transforms.smg import SMGState, check_momentum

_ITERATE = Iterate._make(Iterate._fields)  # For its structure alone.


class LinearConfig(NamedTuple):
    """The options of one member. The first four may differ within a `LinearRun`."""

    learning_rate: Rate
    beta: ArrayLike
    anchor_decay: ArrayLike
    l2: ArrayLike
    epochs: int
    loss: LossName
    fit_intercept: bool
    classes: Labels | None
    order: OrderOption


class LinearRun:
    """Members that differ in their hyperparameters alone, and so share a job."""

    def __init__(
        self,
        matrix: scipy.sparse.csr_matrix,
        names: ColumnNames | None,
        y: Labels,
        members: list[LinearConfig],
    ) -> None:
        self._matrix = matrix
        self._names = names
        self._members = members
        self._shared = members[0]
        self._targets = encode_labels(y, self._shared.loss, matrix.shape[0], self._shared.classes)
        self._outputs = (self._targets.outputs,) if self._shared.loss == "softmax" else ()
        self._dtype = compute_dtype(matrix)

    def state_shapes(self) -> State:
        """Those of one member."""
        weights = jax.ShapeDtypeStruct((self._matrix.shape[1], *self._outputs), self._dtype)
        intercept = jax.ShapeDtypeStruct(self._outputs, self._dtype)
        iterate = Iterate._make([weights, weights, intercept, intercept])
        return jax.eval_shape(_to_state, iterate, jax.ShapeDtypeStruct((), jnp.int32))

    def record_shapes(self) -> Shapes:
        return {"loss": jax.ShapeDtypeStruct((), self._dtype)}

    def with_members(self, members: list[LinearConfig]) -> "LinearRun":
        """On the same rows and labels."""
        run = copy.copy(self)
        run._members = members
        return run

    def job(
        self,
        keys: PRNGKey,
        axes: tuple[int, ...],
        state: State | None,
        epochs: int,
        epochs_done: Array | None = None,
    ) -> EpochJob:
        """`axes` are the leading axes of the result and of `state`: none for `fit`.

        Orders and rates go on from `epochs_done`, which by default are those of the state.
        """
        size, width = self._matrix.shape
        order = checked_order(self._shared.order, epochs, size)
        if is_balanced(order):
            raise ValueError(
                "order='balanced' needs whole gradients, which the sparse epoch never forms. Use "
                "smg_jax.fit on dense rows, or another order."
            )
        start, self._earlier_epochs = _on_the_host(state, axes)
        # A member that diverged lags behind. It follows the orders and rates of the others.
        done = self._earlier_epochs if epochs_done is None else epochs_done
        first_epoch = np.minimum(done.reshape(-1, len(keys)).max(axis=0), INT32_MAX).astype(
            np.int32
        )
        hyper = self._hyperparameters(int(first_epoch.max()), epochs)

        moved = None if start is None else _moved_columns(start, len(axes))
        rows, kept = to_rows(self._matrix, self._targets.values, moved)
        self._shape = ModelShape(axes, width, self._outputs, kept)
        if start is None:
            lanes = call_compiled(ModelShape.zeros, self._shape, self._dtype, like=_ITERATE)
        else:
            lanes = call_compiled(ModelShape.to_lanes, self._shape, start, like=_ITERATE)

        decay = classify_decay(hyper.rate, hyper.beta, hyper.l2, size)
        form = Form(self._shared.loss, bool(self._shared.fit_intercept), decay)
        order_name, order_table = name_and_table(order)
        shuffle = Shuffle.of(order, keys, first_epoch, size)
        method = Lanes(rows, hyper._replace(rate=None), form, order_name, shuffle, axes)
        blank, layout = blank_record(self.record_shapes(), axes), DataLayout(form=known_form())
        rule = EpochRule(method, blank, layout, align=on_lanes)
        members = Members(lanes, Status.fresh(axes))
        rates = array_library(hyper.rate).broadcast_to(hyper.rate, (epochs, len(self._members)))
        return EpochJob(rule, members, (rates, order_table), epochs, first_epoch)

    def state_after(self, outcome: Outcome) -> RunState:
        """It is like that of `smg_jax.fit`."""
        epochs = self._earlier_epochs, outcome.status.epochs_run
        iterate, epoch = call_compiled(
            _finish, self._shape, outcome.state, epochs, like=(_ITERATE, 0)
        )
        return _to_state(iterate, epoch)

    def model_of(self, state: State) -> Model:
        weights, intercept = state.params
        return Model(weights, intercept, self._shared.loss, self._targets.classes, self._names)

    def objectives(self, weights: Array, intercepts: Array, l2: Sequence[ArrayLike]) -> np.ndarray:
        """The mean loss plus the penalty, for models with the axes (config, seed)."""
        weights, intercepts, strengths = map(np.asarray, (weights, intercepts, l2))
        targets = self._targets.values.astype(weights.dtype)

        @np.errstate(all="ignore")  # A diverged member may overflow.
        def of(member: tuple[int, ...]) -> float:
            point, strength = weights[member].reshape(weights.shape[2], -1), strengths[member[0]]
            margins = (self._matrix @ point).astype(weights.dtype) + intercepts[member]
            losses, _ = LOSSES[self._shared.loss].evaluate(np, margins.T, targets)
            return objective(losses, point, float(strength))

        with ThreadPoolExecutor(usable_threads("cpu")) as pool, np.errstate(over="ignore"):
            values = list(pool.map(of, np.ndindex(weights.shape[:2])))
            return np.array(values, weights.dtype).reshape(weights.shape[:2])

    def facts(self) -> RunFacts:
        return RunFacts(self.loss_at_zero(), first_epoch=int(self._earlier_epochs.max()))

    def loss_at_zero(self) -> float:
        """It is the same for every class, so one row will do for a classifier."""
        targets = self._targets.values[: None if self._shared.loss == "squared" else 1]
        margins = np.zeros((self._targets.outputs, len(targets)))
        return float(LOSSES[self._shared.loss].evaluate(np, margins, targets)[0].mean())

    def _hyperparameters(self, first_epoch: int, epochs: int) -> Hyperparameters:
        """The rate has the axes (epoch, member), and one epoch if it is constant."""
        members, size = self._members, self._matrix.shape[0]
        for member in members:
            check_momentum(member.beta, member.anchor_decay)
            check_non_negative("l2", member.l2)

        def column(values: Sequence[ArrayLike]) -> PyTree:
            return array_library(values).asarray(values, self._dtype)

        rates = [rates_by_epoch(m.learning_rate, first_epoch, epochs, size) for m in members]
        length = max(map(len, rates))
        rates = [array_library(rates).broadcast_to(own, (length,)) for own in rates]
        decay = column([member.anchor_decay for member in members])
        return Hyperparameters(
            rate=column(rates).T,
            beta=column([member.beta for member in members]),
            l2=column([member.l2 for member in members]),
            anchor_decay=None if is_zero(decay) else decay,
        )


def _on_the_host(state: State | None, axes: tuple[int, ...]) -> tuple[Iterate | None, np.ndarray]:
    """The iterate from which to go on, and the epochs that led to it."""
    if is_traced(state):
        raise ValueError("state is traced, but linear models read it on the host. Leave jit out.")
    if state is None:
        return None, np.zeros(axes, np.int32)
    return jax.device_get((_to_iterate(state), state.epoch))


def _finish(
    shape: ModelShape, lanes: Iterate, epochs: tuple[jax.Array, jax.Array]
) -> tuple[Iterate, jax.Array]:
    earlier, now = epochs
    return shape.from_lanes(lanes), epoch_number(earlier, now)


def _moved_columns(start: Iterate, axis: int) -> np.ndarray:
    moved = (np.asarray(start.weights) != 0) | (np.asarray(start.anchor) != 0)
    return moved.any(axis=tuple(other for other in range(moved.ndim) if other != axis))


def _to_state(iterate: Iterate, epoch: jax.Array) -> RunState:
    """The state that `fit` with `smg` would have. The iterate's arrays are not copied."""
    anchor = Coefficients(iterate.anchor, iterate.intercept_anchor)
    weight = jax.device_put(np.zeros(epoch.shape, iterate.weights.dtype))
    step = jax.device_put(np.zeros(epoch.shape, np.int32))
    # Between epochs the average is ignored, so it can share the anchor's memory.
    smg_state = SMGState(anchor, anchor, weight, step, epoch)
    return RunState(
        params=Coefficients(iterate.weights, iterate.intercept),
        opt_state=(smg_state, optax.EmptyState()),
        model_state=None,
        epoch=epoch,
        sampled=None,
        average=None,
        output_weight=jnp.asarray(epoch, jnp.result_type(float)),
    )


def _to_iterate(state: State) -> Iterate:
    params, anchor = state.params, state.opt_state[0].anchor
    return Iterate(params.weights, anchor.weights, params.intercept, anchor.intercept)
