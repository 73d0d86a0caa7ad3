"""Two runs that resume from their checkpoints. As a script, it is killed in the middle of both."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np
import optax

from smg_jax import fit, linear, nasg, smg
from tests.helpers import key, orders_of
from tests.reference import LeastSquares

P = LeastSquares()
OPTIMIZER = smg(optax.constant_schedule(0.1), steps_per_epoch=10)


def train(epochs, state=None, optimizer=OPTIMIZER):
    options = {"epochs": epochs, "key": key(), "output": "average", "state": state}
    return fit(P.loss, P.start, P.data, optimizer, **options).state


def train_linear(epochs, state=None):
    options = {"learning_rate": 0.1, "loss": "squared", "key": key(), "state": state}
    return linear.fit(*P.data, epochs=epochs, **options).state


@jax.jit
def _step(carry, batch):
    updates, state = OPTIMIZER.update(jax.grad(P.loss)(carry["params"], batch), carry["state"])
    return {"params": carry["params"] + updates, "state": state, "done": carry["done"] + 1}


def hand_loop(steps, carry=None):
    carry = carry or {"params": P.start, "state": OPTIMIZER.init(P.start), "done": np.int32(0)}
    for row in orders_of(key(), 5, 10).ravel()[int(carry["done"]) : steps]:
        carry = _step(carry, (P.X[[row]], P.y[[row]]))
    return carry


def halfway():
    """What the fixtures hold: three epochs of each kind of run, and 23 steps of the loop."""
    runs = {"fit": train(3), "nasg": train(3, optimizer=nasg(0.1)), "linear": train_linear(3)}
    return runs | {"loop": hand_loop(23)}


def save(folder, states):
    import orbax.checkpoint as ocp
    from flax import serialization

    Path(folder, "state.msgpack").write_bytes(serialization.to_bytes(states))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(Path(folder, "orbax").absolute(), states)


if __name__ == "__main__":
    save(sys.argv[1], halfway())
    os.kill(os.getpid(), signal.SIGKILL)
