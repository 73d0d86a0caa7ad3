"""One step: the gradient, the optimizer, and what the step adds to the epoch's record."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from smg_jax._base.dtypes import cast_like
from smg_jax._base.types import Array, Batch, ModelState, Numbers, PRNGKey
from smg_jax._xla.staging import Staged
from smg_jax.training.loss import Gradient, UserLoss, Variables
from smg_jax.transforms.wrappers import is_recorded, with_accepted


class Carry(NamedTuple):
    """What one step hands to the next."""

    params: optax.Params
    opt_state: optax.OptState
    model_state: ModelState

    @property
    def variables(self) -> Variables:
        return Variables(self.params, self.model_state)


class StepInputs(NamedTuple):
    """What the optimizer gets at a step. One such as SAM takes a second gradient on `batch`.

    `epochs_left` counts those of the call, with the present one.
    """

    grads: optax.Updates
    loss: jax.Array
    batch: Batch
    key: PRNGKey | None
    epochs_left: Array


class Position(NamedTuple):
    """Where in the epoch a step is. The fields are extra arguments of the optimizer's `update`."""

    end_of_epoch: bool
    epoch_batches: tuple[int, int]


class Update(Protocol):
    def __call__(self, numbers: Numbers, carry: Carry, inputs: StepInputs, /) -> Carry:
        """Moves the parameters and the optimizer's state."""


class Step(NamedTuple):
    """A step on a batch of one size.

    Attributes:
        gradient: From a member's numbers, its variables, a batch and a key, to a `Gradient`.
        update: The optimizer's part.
        may_skip: Whether the optimizer may guard against a broken batch, as ours never do.
    """

    gradient: Staged[Gradient]
    update: Update
    may_skip: bool

    def __call__(
        self,
        numbers: Numbers,
        carry: Carry,
        found: Gradient,
        batch: Batch,
        key: PRNGKey | None,
        epochs_left: Array,
    ) -> tuple[Carry, jax.Array | None]:
        """Steps along the gradient. Returns too whether the batch counts, or None if all do."""
        grads, model_state, record = found
        inputs = StepInputs(grads, record["loss"], batch, key, epochs_left)
        moved = self.update(numbers, carry, inputs)
        counts = is_recorded(record["loss"], grads, moved.opt_state) if self.may_skip else None
        return moved._replace(model_state=model_state), counts


class OwnUpdate(NamedTuple):
    """The update of one of our optimizers that is nothing but numbers and flags.

    Our own code cannot change between calls, so only those `arguments` are traced each time.
    """

    factory: Callable[..., optax.GradientTransformationExtraArgs]
    flags: dict[str, bool | None]
    arguments: Staged[Numbers]
    position: Position

    def __call__(self, numbers: Numbers, carry: Carry, inputs: StepInputs) -> Carry:
        optimizer = self.factory(**self.flags, **self.arguments(numbers))
        return apply_optimizer(optimizer, carry, inputs, self.position)


def apply_optimizer(
    optimizer: optax.GradientTransformationExtraArgs,
    carry: Carry,
    inputs: StepInputs,
    position: Position,
    user_loss: UserLoss | None = None,
) -> Carry:
    """With the `user_loss`, the optimizer is also offered a `grad_fn`."""
    rows = len(jax.tree.leaves(inputs.batch)[0])
    extras = position._asdict() | {
        "batch_weight": rows,
        "value": inputs.loss,
        "epochs_left": inputs.epochs_left,
    }
    if user_loss is not None:

        def grad_fn(params: optax.Params, _: object) -> optax.Updates:
            variables = Variables(params, carry.model_state)
            return user_loss.gradient(variables, inputs.batch, inputs.key).grads

        extras["grad_fn"] = grad_fn
    arguments = inputs.grads, carry.opt_state, carry.params
    updates, opt_state = with_accepted(optimizer.update, arguments, extras)
    return carry._replace(
        params=jax.tree.map_with_path(_apply, carry.params, updates),
        # A traced hyperparameter widens some optimizers' states, which a loop cannot allow.
        opt_state=jax.tree.map(cast_like, opt_state, carry.opt_state),
    )


def _apply(path: jax.tree_util.KeyPath, param: jax.Array, update: jax.Array) -> jax.Array:
    if jnp.shape(update) != param.shape:
        raise ValueError(
            f"The optimizer's update of params{jax.tree_util.keystr(path)} has shape "
            f"{jnp.shape(update)}, not {param.shape}. One that wants a gradient for each example, "
            "such as optax.contrib.dpsgd, needs a loop of your own."
        )
    return param + cast_like(update, param)
