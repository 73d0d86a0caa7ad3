"""Runs a sweep's members side by side, on one device or spread over a mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from smg_jax._xla.programs import split_arrays
from smg_jax.shuffling.orders import hoist_order
from smg_jax.sweeps.mesh import MEMBER_AXES
from smg_jax.training.arguments import Run
from smg_jax.training.loop import Member, Seed, advance, run_epochs
from smg_jax.training.objective import Metrics
from smg_jax.training.results import Result, RunState
from smg_jax.transforms.recipe import Recipe


class Work(NamedTuple):
    """A sweep's members. `recipes` has a config axis, `keys` a seed axis and `states` both.

    `first_epochs` has both axes, or only the seed axis if configs can share their orders.
    """

    run: Run
    recipes: Recipe
    keys: jax.Array
    first_epochs: Any
    states: RunState
    mesh: Mesh | None

    @property
    def num_configs(self) -> int:
        return len(self.states.epoch)


def train_members(work: Work) -> Result:
    run, recipes, keys, first_epochs, states, mesh = work
    arrays, merge = split_arrays(run)
    per_config = first_epochs.ndim == 2
    config_axes = Seed(None, 0 if per_config else None, None)
    seed_axes = Seed(0, int(per_config), 0)
    hoisted = jax.vmap(lambda key: hoist_order(run.order, key, run.size))(keys)

    def advance_all(
        arrays: Any, configs: Any, seeds: Seed, members: Member, index: jax.Array
    ) -> tuple[Member, Metrics]:
        def advance_one(config: Any, seed: Seed, member: Member) -> tuple[Member, Metrics]:
            return advance(merge(arrays), Recipe(recipes.factory, config), seed, member, index)

        over_configs = jax.vmap(advance_one, (0, config_axes, 0))
        if len(seeds.key) > 1:
            return jax.vmap(over_configs, (None, seed_axes, 1), 1)(configs, seeds, members)
        # A mapped axis of length 1 would still turn every slice into a gather.
        seed = Seed(seeds.key[0], seeds.first_epoch[..., 0], _first(seeds.hoisted_order, 0))
        after = over_configs(configs, seed, _first(members, 1))
        return jax.tree.map(lambda x: x[:, None], after)

    mapped: Callable[..., tuple[Member, Metrics]] = advance_all
    if mesh is not None:
        seed_specs = (P("seed"), MEMBER_AXES if per_config else P("seed"), P("seed"))
        specs = P(), P("config"), Seed(*seed_specs), MEMBER_AXES, P()
        mapped = jax.shard_map(
            advance_all, mesh=mesh, in_specs=specs, out_specs=MEMBER_AXES, check_vma=False
        )
    shared = arrays, recipes.arguments, Seed(keys, first_epochs, hoisted)
    return run_epochs(run, states, lambda members, index: mapped(*shared, members, index))


def _first(tree: Any, axis: int) -> Any:
    return jax.tree.map(lambda x: jnp.squeeze(x, axis), tree)
