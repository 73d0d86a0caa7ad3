"""Donated steps whose time goes to memory and products, and not to launches."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from benchmarks.devices import h100
from benchmarks.optimizers.update import donated_step, stepping
from benchmarks.problems.models import gpt
from smg_jax import adaptive_smg, smg
from smg_jax._base.types import PyTree


class Step(NamedTuple):
    """`draw` makes the parameters and the step's inputs. A count needs only their shapes."""

    jitted: jax.stages.Wrapped
    optimizer: optax.GradientTransformation
    draw: Callable[[], tuple[optax.Params, PyTree]]

    def prepared(self, times: int) -> Callable[[], object]:
        """So many steps in a row, so that waiting for the last one hardly counts."""
        advance = stepping(self.jitted, *self._arguments())
        return lambda: [advance() for _ in range(times)][-1]

    def traffic(self) -> int:
        return h100.Program(self.jitted, *jax.eval_shape(self._arguments)).traffic()

    def _arguments(self) -> tuple[PyTree, PyTree]:
        params, inputs = self.draw()
        # Prodigy's state holds the parameters themselves, and a buffer is donated only once.
        return (params, jax.tree.map(jnp.copy, self.optimizer.init(params))), inputs


def steps(quick: bool) -> Iterator[tuple[str, dict[str, Step]]]:
    """The last of each kind is the others' peer."""
    key = jax.random.key(0)

    def gradients() -> tuple[jax.Array, jax.Array]:
        shape = 2 if quick else 20_000, 5000
        return jnp.zeros(shape), jax.random.normal(key, shape)

    def update(optimizer: optax.GradientTransformation, **extra_args: PyTree) -> Step:
        return Step(donated_step(optimizer, **extra_args), optimizer, gradients)

    updates = {
        "`smg` with a flag": update(smg(0.1), end_of_epoch=False),
        "`smg` with a counter": update(smg(0.1, 1000)),
        "`adaptive_smg`": update(adaptive_smg(10, 1000)),
        "momentum SGD": update(optax.sgd(0.1, momentum=0.9)),
        "Prodigy": update(optax.contrib.prodigy()),
        "Adam": update(optax.adam(0.1)),
    }
    yield "an update of 100 million entries", updates

    context = 4 if quick else 256
    network = gpt(1, 8, 2, context) if quick else gpt(6, 384, 6, context)

    def model_and_text() -> tuple[optax.Params, PyTree]:
        tokens = jax.random.randint(key, (32, context + 1), 0, 256)
        return network.init(key), (tokens[:, :-1], tokens[:, 1:])

    optimizers = {
        "`smg`": smg(0.01, 1000),
        "`adaptive_smg`": adaptive_smg(2, 1000),
        "`precondition=True`": adaptive_smg(2, 1000, precondition=True),
        "Muon": optax.contrib.muon(1e-3),
        "AdamW": optax.adamw(1e-3),
    }
    training = {
        name: Step(donated_step(optimizer, jax.grad(network.loss)), optimizer, model_and_text)
        for name, optimizer in list(optimizers.items())[-1 if quick else 0 :]
    }
    yield "a step of a GPT of 11 million parameters", training
