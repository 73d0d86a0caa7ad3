"""Going on from a saved state."""

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.checks import is_traced
from smg_jax._base.dtypes import strongly_typed
from smg_jax._base.trees import find_states
from smg_jax._base.types import PyTree, Shapes, Tree
from smg_jax._driver.devices import copied
from smg_jax._driver.jobs import blank_record
from smg_jax._xla.staging import shapes_of
from smg_jax.shuffling.balance import BalanceState
from smg_jax.training.outputs import with_best, without_best
from smg_jax.training.results import MonitoredState, RunState, State
from smg_jax.transforms.adaptive.basis_state import with_notes
from smg_jax.transforms.auto import AutoState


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
            "state.opt_state does not match this run: it is that of auto_smg, which was once fit's "
            "default. To go on, pass optimizer=smg_jax.auto_smg(epochs), with the epochs of all "
            "calls together."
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
