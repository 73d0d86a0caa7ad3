"""Going on from a saved state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smg_jax._base.checks import is_traced
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.trees import find_states
from smg_jax._base.types import Array, PyTree, Shapes, Tree
from smg_jax._driver.devices import copied
from smg_jax._driver.jobs import blank_record
from smg_jax._xla.forms import cpu_devices
from smg_jax._xla.staging import shapes_of
from smg_jax.shuffling.balance import BalanceState
from smg_jax.training.outputs import with_best, without_best
from smg_jax.training.results import MonitoredState, RunState, State
from smg_jax.transforms.adaptive import AdaptiveState
from smg_jax.transforms.adaptive.basis_state import with_notes
from smg_jax.transforms.auto import AutoState

# A schedule that has ended can be taken up again, if no more than this many times the call is done.
_MOST_DONE = 5
_GIVE_EPOCHS = "Pass optimizer=smg_jax.adaptive_smg(epochs), with the epochs of all calls together."


def own_copy(state: Tree, donated: bool = False, read: PyTree = None) -> Tree:
    """A state that the driver may consume. Of a donated one, only what is also `read` is copied."""
    taken = _buffers(read) if donated else set()

    def own(leaf: jax.Array) -> jax.Array:
        if donated and taken.isdisjoint(buffers := _buffers(leaf)):
            taken.update(buffers)
            return leaf
        return leaf if is_traced(leaf) else copied(leaf)

    return jax.tree.map(own, state)


def _buffers(tree: PyTree) -> set[int]:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return {part.data.unsafe_buffer_pointer() for x in arrays for part in x.addressable_shards}


@jax.debug_nans(False)  # A state holds NaN until it has a best epoch.
def checked_state(state: object, expected: State) -> State:
    """Refuses a saved state that this run could not have produced."""
    if not isinstance(state, RunState | MonitoredState):
        raise ValueError(
            f"state must be the .state of an earlier result, got a {type(state).__name__}. Restore "
            "a checkpoint into a template: jax.eval_shape(lambda: fit(...).state)."
        )
    state = state._replace(opt_state=with_notes(state.opt_state))
    if not isinstance(expected, MonitoredState):
        state = without_best(state)
    elif getattr(state, "best", None) is None:  # The search for the best epoch starts here.
        blank = blank_record(expected.best.metrics)
        state = with_best(state, blank, keep_params=expected.best.params is not None)
    if find_states(state.opt_state, AutoState) and not find_states(expected.opt_state, AutoState):
        raise ValueError(
            "state.opt_state does not match this run: it is that of auto_smg. To go on, pass "
            "optimizer=smg_jax.auto_smg(epochs), with the epochs of all calls together."
        )
    was_balanced = bool(find_states(state.opt_state, BalanceState))
    if was_balanced != bool(find_states(expected.opt_state, BalanceState)):
        raise ValueError(
            f"state is from a run {'with' if was_balanced else 'without'} order='balanced', which "
            "keeps its order in the state. Resume in the order that it had, or start from its "
            "params without a state."
        )
    for field, given, wanted in zip(expected._fields, state, expected, strict=True):
        _check_field(field, given, wanted)
    return strongly_typed(state)


def check_enough_to_go_on(state: State, epochs: int) -> None:
    """For a schedule that ends with each call. A short call would lie wholly in its tail.

    A traced state is checked when the caller's program runs.
    """
    for own in find_states(state.opt_state, AdaptiveState) if epochs else ():
        counts = own.total_steps, own.epoch_length, own.damping
        if not is_traced(counts):
            _refuse_tail(epochs, *counts)
        elif cpu_devices():
            jax.debug.callback(functools.partial(_refuse_tail, epochs), *counts)
        else:
            raise ValueError(f"A traced state cannot be checked without a CPU. {_GIVE_EPOCHS}")


def _refuse_tail(epochs: int, *counts: Array) -> None:
    steps, length, damping = (np.asarray(x, float) for x in counts)
    # The cosine's last value is (π / 2·steps)². An epoch earlier it is (length + 1)² times that.
    has_ended = damping * steps**2 < (np.pi / 2) ** 2 * (length + 1)
    is_tail = has_ended & (steps > _MOST_DONE * epochs * length) & (length > 0)
    if is_tail.any():
        done = int((steps[is_tail] / length[is_tail]).max())
        raise ValueError(
            f"The schedule of adaptive_smg() ended with the last call, at epoch {done}, and "
            f"epochs={epochs} would hardly train. {_GIVE_EPOCHS} Or go on for at least "
            f"{-(-done // _MOST_DONE)} epochs."
        )


def check_same_model(state: object, params: optax.Params) -> None:
    """Comes before the loss is traced, which would fail less clearly."""
    if isinstance(state, RunState | MonitoredState):
        _check_field("params", state.params, shapes_of(params))


def _check_field(field: str, given: PyTree, wanted: Shapes) -> None:
    remedy = "Resume with the model, optimizer, output and grid that made it, or omit state."
    found: object = jax.tree.structure(given)
    if found != jax.tree.structure(wanted):
        raise ValueError(
            f"state.{field} does not match this run: it has {found}, "
            f"but the run needs {jax.tree.structure(wanted)}. {remedy}"
        )
    pairs = zip(jax.tree.leaves_with_path(given), jax.tree.leaves(wanted), strict=True)
    for (path, leaf), needed in pairs:
        leaf = leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)
        if (leaf.shape, leaf.dtype) != (needed.shape, needed.dtype):
            raise ValueError(
                f"state.{field}{jax.tree_util.keystr(path)} does not match this run: it is "
                f"{leaf.dtype} of shape {leaf.shape}, but the run needs {needed.dtype} of shape "
                f"{needed.shape}. {remedy}"
            )
