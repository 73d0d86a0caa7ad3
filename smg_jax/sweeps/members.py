"""Runs a sweep's members side by side, on one device or spread over a mesh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from smg_jax._driver.jobs import Attempt
from smg_jax._xla.control import map_with_keys
from smg_jax._xla.programs import split_arrays
from smg_jax._xla.staging import Staged
from smg_jax.shuffling.keys import Stream, stream_key
from smg_jax.shuffling.orders import Shuffle
from smg_jax.sweeps.mesh import MEMBER_AXES, spread
from smg_jax.training.epoch import Inputs, Training
from smg_jax.training.results import State
from smg_jax.training.tracing import Start


class SideBySide(NamedTuple):
    """The method of a sweep. `numbers` has a config axis, and `shuffle` a seed axis.

    If configs ended in different epochs, and so differ in order, `shuffle.first_epoch` has a
    config axis behind that.
    """

    training: Training
    numbers: dict[str, Any]
    shuffle: Shuffle
    mesh: Mesh | None

    def epoch(self, state: State, inputs: Inputs, number: jax.Array) -> Attempt:
        arrays, merge = split_arrays((self.training, inputs, number))
        own_orders = self.shuffle.first_epoch.ndim == 2

        def all_members(arrays: Any, numbers: Any, shuffle: Shuffle, state: State) -> Attempt:
            training, inputs, number = merge(arrays)

            def one_seed(shuffle: Shuffle, state: State) -> Attempt:
                def one(
                    numbers: Any, state: State, first_epoch: Any = shuffle.first_epoch
                ) -> Attempt:
                    own = shuffle._replace(first_epoch=first_epoch)
                    return training.attempt(numbers, own, state, inputs, number)

                if own_orders:
                    return map_with_keys(one, shuffle.key, numbers, state, shuffle.first_epoch)
                return jax.vmap(one)(numbers, state)

            return _swap_axes(map_with_keys(one_seed, shuffle.key, shuffle, _swap_axes(state)))

        arguments = arrays, self.numbers, self.shuffle, state
        if self.mesh is None:
            return all_members(*arguments)
        seeds = Shuffle._make(
            [P("seed"), P("seed", "config") if own_orders else P("seed"), P("seed")]
        )
        specs = P(), P("config"), seeds, MEMBER_AXES
        return jax.shard_map(
            all_members, mesh=self.mesh, in_specs=specs, out_specs=MEMBER_AXES, check_vma=False
        )(*arguments)


def first_states(
    start: Start,
    numbers: dict[str, Any],
    configs: int,
    keys: jax.Array,
    model: tuple[Any, Any],
    init_params: Staged | None,
    mesh: Mesh | None,
) -> State:
    def one_seed(key: jax.Array) -> State:
        params = model[0] if init_params is None else drawn_params(init_params, key)
        return jax.vmap(lambda own: start.state(own, params, model[1]), axis_size=configs)(numbers)

    return spread(_swap_axes(map_with_keys(one_seed, keys, keys)), mesh)


def drawn_params(init_params: Staged, key: jax.Array) -> Any:
    return init_params(stream_key(key, Stream.INITIAL_PARAMS))


def _swap_axes(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)


def seed_keys(key: jax.Array, seeds: int) -> jax.Array:
    """One key a seed. The first is `key`, so that a sweep with one seed repeats `fit`."""
    others = jax.vmap(lambda seed: stream_key(key, Stream.SEEDS, seed))(jnp.arange(seeds))
    return others.at[0].set(key)
