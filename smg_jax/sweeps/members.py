"""Runs a sweep's members side by side, on one device or spread over a mesh."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from smg_jax._base.types import Array, Numbers, PRNGKey, PyTree, Tree
from smg_jax._driver.jobs import EpochEnd
from smg_jax._xla.control import map_with_keys
from smg_jax._xla.programs import split_arrays
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.keys import Stream, stream_key
from smg_jax.shuffling.orders import Shuffle
from smg_jax.sweeps.mesh import MEMBER_AXES, replicate, spread
from smg_jax.training.epoch import EpochInputs, TracedEpoch
from smg_jax.training.loss import Variables
from smg_jax.training.measures import sampled_loss
from smg_jax.training.results import State
from smg_jax.training.tracing import FirstState


class SideBySide(NamedTuple):
    """The driver's method for a sweep. `numbers` has a config axis, and `shuffle` a seed axis.

    If configs ended in different epochs, and so differ in order, `shuffle.first_epoch` has a
    config axis behind that.
    """

    traced: TracedEpoch
    numbers: Numbers
    shuffle: Shuffle
    mesh: Mesh | None

    def epoch(self, state: State, inputs: EpochInputs, number: jax.Array) -> EpochEnd:
        shared = _SharedEpoch(self.traced, inputs, number)
        if self.mesh is None:
            return shared.all_members(self.numbers, self.shuffle, state)
        # shard_map takes arrays alone.
        arrays, merge = split_arrays(shared)
        has_own_orders = self.shuffle.first_epoch.ndim == 2
        of_epochs = P("seed", "config") if has_own_orders else P("seed")
        by_seed = jax.tree.map(lambda _: P("seed"), self.shuffle)._replace(first_epoch=of_epochs)
        on_each_device = jax.shard_map(
            lambda arrays, *own: merge(arrays).all_members(*own),
            mesh=self.mesh,
            in_specs=(P(), P("config"), by_seed, MEMBER_AXES),
            out_specs=MEMBER_AXES,
            check_vma=False,
        )
        return on_each_device(arrays, self.numbers, self.shuffle, state)


class _SharedEpoch(NamedTuple):
    """What is the same for all members in one epoch."""

    traced: TracedEpoch
    inputs: EpochInputs
    number: jax.Array

    def all_members(self, numbers: Numbers, shuffle: Shuffle, state: State) -> EpochEnd:
        one_seed = functools.partial(self._all_configs, numbers)
        return _swap_axes(map_with_keys(one_seed, shuffle.key, shuffle, _swap_axes(state)))

    def _all_configs(self, numbers: Numbers, shuffle: Shuffle, state: State) -> EpochEnd:
        """Configs that share their order also share the rows that they gather."""

        def one(numbers: Numbers, state: State, first_epoch: Array) -> EpochEnd:
            own = shuffle._replace(first_epoch=first_epoch)
            return self.traced.run(numbers, own, state, self.inputs, self.number)

        if shuffle.first_epoch.ndim:
            return map_with_keys(one, shuffle.key, numbers, state, shuffle.first_epoch)
        return jax.vmap(one, in_axes=(0, 0, None))(numbers, state, shuffle.first_epoch)


class Origin(NamedTuple):
    """Where a group's members begin: at `variables`, or at parameters that each seed draws."""

    first_state: FirstState
    variables: Variables
    init_params: Staged[optax.Params] | None

    def variables_of(self, key: PRNGKey) -> Variables:
        if self.init_params is None:
            return self.variables
        params = self.init_params(stream_key(key, Stream.INITIAL_PARAMS))
        return self.variables._replace(params=params)

    def losses(
        self, traced: TracedEpoch, numbers: Numbers, configs: int, keys: PRNGKey, mesh: Mesh | None
    ) -> jax.Array:
        """Each member's first loss, on a sample of rows."""

        def one_seed(key: PRNGKey) -> jax.Array:
            variables = self.variables_of(key)
            each = jax.vmap(lambda own: sampled_loss(traced, own, variables), axis_size=configs)
            return each(numbers)

        return replicate(map_with_keys(one_seed, keys, keys).T, mesh)

    def states(self, numbers: Numbers, configs: int, keys: PRNGKey, mesh: Mesh | None) -> State:
        def one_seed(key: PRNGKey) -> State:
            variables = self.variables_of(key)
            each = jax.vmap(lambda own: self.first_state.of(own, variables, key), axis_size=configs)
            return each(numbers)

        return spread(_swap_axes(map_with_keys(one_seed, keys, keys)), mesh)


def each_member(
    function: Callable[..., Tree], traced: TracedEpoch, numbers: Numbers, *trees: PyTree
) -> Tree:
    """Maps `function(traced, numbers, *trees)` over the trees' axes (config, seed)."""

    def one_config(numbers: Numbers, *own: PyTree) -> Tree:
        return jax.vmap(functools.partial(function, traced, numbers))(*own)

    return jax.vmap(one_config)(numbers, *trees)


def seed_keys(key: PRNGKey, seeds: int) -> PRNGKey:
    """One key a seed. The first is `key`, so that a sweep with one seed repeats `fit`."""
    if seeds == 1:
        return key[None]
    others = jax.vmap(lambda seed: stream_key(key, Stream.SEEDS, seed))(jnp.arange(seeds))
    return others.at[0].set(key)


def _swap_axes(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)
