"""The learning-rate stage of SMG and NASG."""

import jax
import optax

from smg_jax._checks import check_non_negative
from smg_jax._dtypes import cast_like


def scale_by_rate(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """`optax.scale_by_learning_rate`, except that a traced rate never widens the updates."""
    if callable(learning_rate):
        return optax.scale_by_learning_rate(learning_rate)
    check_non_negative("learning_rate", learning_rate)
    return optax.stateless(
        lambda updates, _: jax.tree.map(lambda u: -cast_like(learning_rate, u) * u, updates)
    )
