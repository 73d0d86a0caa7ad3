"""Finds a transformation's state inside chains and wrappers."""

from typing import TypeVar

import jax

from smg_jax._base.types import PyTree

State = TypeVar("State")


def find_states(tree: PyTree, kind: type[State] | tuple[type[State], ...]) -> list[State]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
