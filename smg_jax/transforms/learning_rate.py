"""The learning-rate stage of our optimizers, and the proximal step that needs its rate."""

import jax
import optax

from smg_jax._base.checks import check_non_negative
from smg_jax._base.dtypes import cast_like
from smg_jax.prox.step import Prox, check_prox, proximal_updates


def scale_by_rate(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """`optax.scale_by_learning_rate`, except that a traced rate never widens the updates."""
    if callable(learning_rate):
        return optax.scale_by_learning_rate(learning_rate)
    check_non_negative("learning_rate", learning_rate)
    return optax.stateless(
        lambda updates, _: jax.tree.map(lambda u: -cast_like(learning_rate, u) * u, updates)
    )


def with_prox(learning_rate: optax.ScalarOrSchedule, prox: Prox) -> optax.GradientTransformation:
    """`scale_by_rate`, with the same state, followed by the proximal step."""
    check_prox(prox)
    plain = scale_by_rate(learning_rate)

    def update(
        directions: optax.Updates, state: optax.OptState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, optax.OptState]:
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        steps, state = plain.update(directions, state)
        return proximal_updates(prox, params, steps, rate), state

    return optax.GradientTransformation(plain.init, update)
