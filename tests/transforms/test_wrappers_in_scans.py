"""Each of our optimizers inside each of optax's wrappers, in a scan."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import adaptive_smg, auto_smg, nasg, smg
from tests import reference
from tests.helpers import assert_close

P = reference.LeastSquares(40)
DATA = P.X, P.X @ np.float32([1, -2, 3]) + 0.01 * P.y
EPOCHS, STEPS = 80, 4
OPTIMIZERS = {
    "smg": functools.partial(smg, 0.5),
    "nasg": functools.partial(nasg, 0.1),
    "auto": functools.partial(auto_smg, EPOCHS),
    "adaptive": functools.partial(adaptive_smg, EPOCHS),
    "preconditioned": functools.partial(adaptive_smg, EPOCHS, precondition=True),
}
ASCENT = optax.chain(optax.contrib.normalize(), optax.sgd(1e-3))
# Each is given a function of `steps_per_epoch`.
WRAPPERS = {
    "chain": lambda build: optax.chain(optax.zero_nans(), optax.clip(9.0), build(STEPS)),
    "named_chain": lambda build: optax.named_chain(("ours", build(STEPS))),
    "masked": lambda build: optax.masked(build(STEPS), [True, True]),
    "partition": lambda build: optax.partition({0: build(STEPS), 1: build(STEPS)}, [0, 1]),
    "flatten": lambda build: optax.flatten(build(STEPS)),
    "apply_if_finite": lambda build: optax.apply_if_finite(build(STEPS), 2),
    "conditionally_mask": lambda build: optax.conditionally_mask(
        build(STEPS), lambda n, **_: n > 2, forward_extra_args=True
    ),
    "conditionally_transform": lambda build: optax.conditionally_transform(
        build(STEPS), lambda n, **_: n >= 0, forward_extra_args=True
    ),
    "MultiSteps": lambda build: optax.MultiSteps(build(STEPS // 2), 2),
    "inject_hyperparams": lambda build: optax.inject_hyperparams(lambda n: build(n))(STEPS),
    "split_real_and_imaginary": lambda build: optax.contrib.split_real_and_imaginary(build(STEPS)),
    "sam": lambda build: optax.contrib.sam(build(STEPS // 2), ASCENT),
    "opaque sam": lambda build: optax.contrib.sam(build(STEPS), ASCENT, opaque_mode=True),
    "lookahead": lambda build: optax.lookahead(build(STEPS), STEPS, 0.8),
}
# These pass on no extra arguments. Each has the names of those that it takes itself.
WITHOUT_THE_LOSS = {
    "split_real_and_imaginary": [],
    "sam": [],
    "opaque sam": ["grad_fn"],
    "lookahead": [],
}


def loss(params, batch):
    return P.loss(jnp.concatenate(params), batch)


def scanned(optimizer, params, extra_names=("value",)):
    """Each two steps share a batch, as SAM needs."""

    def step(carry, rows):
        params, state = carry
        batch = jax.tree.map(lambda x: jnp.asarray(x)[rows], DATA)
        grad_fn = jax.grad(lambda point, _: loss(point, batch))
        value, grads = jax.value_and_grad(loss)(getattr(params, "fast", params), batch)
        offered = {"value": value, "grad_fn": grad_fn}
        extra = {name: offered[name] for name in extra_names}
        updates, state = optimizer.update(grads, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    orders = reference.LeastSquares(40).orders(EPOCHS).reshape(-1, 20).repeat(2, axis=0)
    return jax.lax.scan(step, (params, optimizer.init(params)), orders)[0]


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_reaches_the_optimum(name, wrapper):
    start = [jnp.zeros(1), jnp.zeros(2)]
    if wrapper == "lookahead":
        start = optax.LookaheadParams.init_synced(start)
    optimizer = WRAPPERS[wrapper](OPTIMIZERS[name])
    if name == "auto" and wrapper in WITHOUT_THE_LOSS:
        with pytest.raises(ValueError, match="auto_smg needs the batch's mean loss"):
            scanned(optimizer, start, WITHOUT_THE_LOSS[wrapper])
        return
    end, _ = scanned(optimizer, start, WITHOUT_THE_LOSS.get(wrapper, ["value"]))
    assert_close(jnp.concatenate(getattr(end, "slow", end)), np.linalg.lstsq(*DATA)[0], 0.02)


@pytest.mark.parametrize("name", ["smg", "nasg", "adaptive", "preconditioned"])
def test_a_state_that_lookahead_selects_by_arithmetic_stays_as_it_was(name):
    """It multiplies the state by a flag at every step, but resets it only after this run."""
    optimizer, start = OPTIMIZERS[name](STEPS), [jnp.zeros(1), jnp.zeros(2)]
    wrapped = optax.lookahead(optimizer, 1000, 0.5, reset_state=True)
    end, state = scanned(wrapped, optax.LookaheadParams.init_synced(start), [])
    expected, expected_state = scanned(optimizer, start)
    assert_close(end.fast, expected, 1e-3)
    assert jax.tree.map(jax.typeof, state.fast_state) == jax.tree.map(jax.typeof, expected_state)
