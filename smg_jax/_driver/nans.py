"""Runs under `jax.debug_nans`.

A result holds NaN for epochs that did not run, and for a best epoch that is yet to come. So our
programs run without JAX's check, and this one takes its place.
"""

import jax
import jax.numpy as jnp
import numpy as np

from smg_jax._base.checks import is_traced, setting
from smg_jax._base.types import Array
from smg_jax._driver.jobs import Outcome


def raise_on_real_nans(outcome: Outcome) -> None:
    """Under `jax.debug_nans`, raises if a member diverged, or recorded NaN in an epoch that ran."""
    if not setting("jax_debug_nans"):
        return
    status = outcome.status
    if is_traced(status.diverged):
        _show_jax_a_nan(status.diverged)
        return
    if np.any(status.diverged):
        _raise("the loss, the parameters or the model state")
    epochs = np.arange(outcome.history["loss"].shape[-1])
    has_run = epochs < np.expand_dims(status.epochs_run, -1)
    for path, values in jax.tree.leaves_with_path(outcome.history):
        if np.isnan(np.asarray(values)[has_run]).any():
            _raise(f"history{jax.tree_util.keystr(path)}")


def _show_jax_a_nan(diverged: Array) -> jax.Array:
    """Makes JAX raise for a diverged member, since Python cannot branch on a traced flag.

    Under a bare vmap or grad, JAX checks the result of each operation, and so this one's.
    """
    return jnp.where(diverged, jnp.nan, 0)


def _raise(where: str) -> None:
    raise FloatingPointError(
        f"Training made an invalid value (nan or inf) in {where}, and jax_debug_nans is on. To "
        "find the operation, resume from this error's result.state under jax.disable_jit()."
    )
