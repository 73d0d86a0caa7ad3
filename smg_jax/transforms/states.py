"""Finds a transformation's state inside chains and wrappers."""

from typing import Any, TypeVar

import jax

State = TypeVar("State")


def find_states(opt_state: Any, kind: type[State]) -> list[State]:
    nodes = jax.tree.leaves(opt_state, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]
