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

    Members that go on from different epochs differ in order, and then have `own_epochs`.
    """

    traced: TracedEpoch
    numbers: Numbers
    shuffle: Shuffle
    own_epochs: Array | None
    mesh: Mesh | None

    def epoch(self, state: State, inputs: EpochInputs, number: jax.Array) -> EpochEnd:
        shared = _SharedEpoch(self.traced, inputs, number)
        own = self.numbers, self.shuffle, self.own_epochs, state
        if self.mesh is None:
            return shared.all_members(*own)
        # shard_map takes arrays alone.
        arrays, merge = split_arrays(shared)
        on_each_device = jax.shard_map(
            lambda arrays, *own: merge(arrays).all_members(*own),
            mesh=self.mesh,
            in_specs=(P(), P("config"), P("seed"), MEMBER_AXES, MEMBER_AXES),
            out_specs=MEMBER_AXES,
            check_vma=False,
        )
        return on_each_device(arrays, *own)


class _SharedEpoch(NamedTuple):
    """What is the same for all members in one epoch."""

    traced: TracedEpoch
    inputs: EpochInputs
    number: jax.Array

    def all_members(self, numbers: Numbers, shuffle: Shuffle, *members: PyTree) -> EpochEnd:
        def one_fold(traced: TracedEpoch, *members: PyTree) -> EpochEnd:
            one_seed = functools.partial(self._replace(traced=traced)._all_configs, numbers)
            return _swap_axes(map_with_keys(one_seed, shuffle.key, shuffle, *_swap_axes(members)))

        return _over_folds(one_fold, self.traced, shuffle.key, *members)

    def _all_configs(
        self, numbers: Numbers, shuffle: Shuffle, own_epochs: Array | None, state: State
    ) -> EpochEnd:
        """Configs that share their order also share the rows that they gather."""

        def one(numbers: Numbers, state: State, first_epoch: Array) -> EpochEnd:
            own = shuffle._replace(first_epoch=first_epoch)
            return self.traced.run(numbers, own, state, self.inputs, self.number)

        if own_epochs is not None:
            return map_with_keys(one, shuffle.key, numbers, state, own_epochs)
        return jax.vmap(one, in_axes=(0, 0, None))(numbers, state, shuffle.first_epoch)


class Origin(NamedTuple):
    """Where a group's members begin: at `variables`, or at parameters that each seed draws.

    If the loss `wraps_keys`, plain ones in the model's state count too.
    """

    first_state: FirstState
    variables: Variables
    init_params: Staged[optax.Params] | None
    wraps_keys: bool

    def losses(
        self, traced: TracedEpoch, numbers: Numbers, configs: int, keys: PRNGKey, mesh: Mesh | None
    ) -> jax.Array:
        """Each member's first loss, on a sample of rows."""

        def one_fold(traced: TracedEpoch) -> jax.Array:
            def first_loss(own: Numbers, variables: Variables, _: PRNGKey) -> jax.Array:
                return sampled_loss(traced, own, variables)

            return self._for_each(first_loss, numbers, configs, keys)

        return replicate(_over_folds(one_fold, traced, keys), mesh)

    def states(
        self, numbers: Numbers, axes: tuple[int, ...], keys: PRNGKey, mesh: Mesh | None
    ) -> State:
        states = self._for_each(self.first_state.of, numbers, axes[0], keys)
        for folds in axes[2:]:
            states = jax.tree.map(lambda x, n=folds: jnp.stack([x] * n, axis=2), states)
        return spread(states, mesh)

    def _for_each(
        self, function: Callable[..., Tree], numbers: Numbers, configs: int, keys: PRNGKey
    ) -> Tree:
        def one_seed(key: PRNGKey, seed: jax.Array) -> Tree:
            variables = self._variables_of(key, seed)
            return jax.vmap(lambda own: function(own, variables, key), axis_size=configs)(numbers)

        return _swap_axes(map_with_keys(one_seed, keys, keys, jnp.arange(len(keys))))

    def _variables_of(self, key: PRNGKey, seed: jax.Array) -> Variables:
        """Keys in the model's state differ by seed, so that dropout does. Seed 0 keeps them."""

        def reseeded(leaf: jax.Array) -> jax.Array:
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                own = jax.vmap(lambda old: stream_key(old, Stream.SEEDS, seed))(leaf.ravel())
                return jnp.where(seed == 0, leaf, own.reshape(leaf.shape))
            plain = jax.eval_shape(jax.random.PRNGKey, 0)
            if self.wraps_keys and (leaf.dtype, leaf.shape[-1:]) == (plain.dtype, plain.shape):
                return jax.random.key_data(reseeded(jax.random.wrap_key_data(leaf)))
            return leaf

        params, model_state = self.variables
        if self.init_params is not None:
            params = self.init_params(stream_key(key, Stream.INITIAL_PARAMS))
        return Variables(params, jax.tree.map(reseeded, model_state))


def each_member(
    function: Callable[..., Tree], traced: TracedEpoch, numbers: Numbers, *trees: PyTree
) -> Tree:
    """Maps `function(traced, numbers, *trees)` over the members' axes of the trees."""

    def one_fold(traced: TracedEpoch, *trees: PyTree) -> Tree:
        def one_config(numbers: Numbers, *own: PyTree) -> Tree:
            return jax.vmap(functools.partial(function, traced, numbers))(*own)

        return jax.vmap(one_config)(numbers, *trees)

    return _over_folds(one_fold, traced, traced.fixed_key, *trees)


def _over_folds(
    function: Callable[..., Tree], traced: TracedEpoch, key: PRNGKey | None, *trees: PyTree
) -> Tree:
    """Maps `function(traced, *trees)` over a stack of folds, which all read the same data."""
    if traced.data.fold is None:
        return function(traced, *trees)
    items = traced.data.fold, *jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), trees)
    mapped = map_with_keys(lambda fold, *own: function(traced.on(fold), *own), key, *items)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2), mapped)


def seed_keys(key: PRNGKey, seeds: int) -> PRNGKey:
    """One key a seed. The first is `key`, so that a sweep with one seed repeats `fit`."""
    if seeds == 1:
        return key[None]
    others = jax.vmap(lambda seed: stream_key(key, Stream.SEEDS, seed))(jnp.arange(seeds))
    return others.at[0].set(key)


def _swap_axes(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)
