"""`fit` and `sweep` on an accelerator, each beside its peer."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.devices import h100
from benchmarks.loop.overhead import hand_written
from benchmarks.problems.models import Network, cnn, logistic, mlp, random_images
from smg_jax import adaptive_smg, fit, smg, sweep
from smg_jax._base.types import Batch, Dataset, LossFn, PyTree

_RATE = 0.01


@dataclasses.dataclass
class Jitted:
    function: jax.stages.Wrapped
    arguments: tuple[PyTree, ...]

    def __call__(self) -> PyTree:
        return self.function(*self.arguments)


def kernels(call: Callable[[], object]) -> int:
    """Those that an H100 would launch. Of `fit` and `sweep` only the epochs count."""
    if isinstance(call, Jitted):
        return h100.Program(call.function, *call.arguments).kernels()
    return sum(program.kernels(epochs) for program, epochs in h100.programs_of(call))


def traffic(call: Callable[[], object]) -> int:
    """The bytes that it would move in the epochs of `fit` or `sweep`."""
    return sum(program.traffic(epochs) for program, epochs in h100.programs_of(call))


class Job(NamedTuple):
    loss: LossFn
    params: optax.Params
    data: Dataset
    batch_size: int
    epochs: int

    @property
    def steps(self) -> int:
        return self.epochs * len(self.data[0]) // self.batch_size

    def fit(self, optimizer: optax.GradientTransformation, **options: Any) -> Callable[[], object]:
        options |= self._options
        return lambda: fit(self.loss, self.params, self.data, optimizer, **options)

    def sweep(self, configs: int, **options: Any) -> Callable[[], object]:
        grid = {"learning_rate": _rates(configs)}
        options |= self._options
        return lambda: sweep(self.loss, self.params, self.data, smg, grid, **options)

    def scan(self, configs: int | None = None) -> Callable[[], object]:
        """The hand-written one with `smg`, or `vmap` over it."""
        train = hand_written(self.loss, self.batch_size, self.epochs)
        arguments = self.params, self.data, jax.random.key(0)
        if configs is None:
            return Jitted(jax.jit(train), arguments)
        mapped = jax.vmap(train, (None, None, None, 0))
        return Jitted(jax.jit(mapped), (*arguments, _rates(configs)))

    @property
    def _options(self) -> dict[str, Any]:
        return {"epochs": self.epochs, "key": jax.random.key(0), "batch_size": self.batch_size}


def _rates(count: int) -> np.ndarray:
    return np.geomspace(_RATE / 100, _RATE, count, dtype=np.float32)


def regression(batch_size: int, steps: int, epochs: int) -> Job:
    X, y = random_images(batch_size * steps, 300)
    data = X / 300**0.5, np.where(y < 5, 1, -1).astype(np.float32)
    return Job(logistic, jnp.zeros(300), jax.device_put(data), batch_size, epochs)


def classifier(network: Network, width: int, batch_size: int, steps: int, epochs: int) -> Job:
    data = jax.device_put(random_images(batch_size * steps, width))
    return Job(network.loss, network.init(jax.random.key(0)), data, batch_size, epochs)


def embeddings(batch_size: int, steps: int, epochs: int) -> Job:
    def loss(tables: jax.Array, batch: Batch) -> jax.Array:
        users, items = tables[0][batch[0][:, 0]], tables[1][batch[0][:, 1]]
        return jnp.mean(((users * items).sum(axis=1) - batch[1]) ** 2)

    rng, rows = np.random.default_rng(0), batch_size * steps
    data = rng.integers(2000, size=(rows, 2), dtype=np.int32), rng.random(rows, np.float32)
    tables = list(rng.standard_normal((2, 2000, 16), np.float32) / 4)
    return Job(loss, jax.device_put(tables), jax.device_put(data), batch_size, epochs)


class Race(NamedTuple):
    """Figures are given for each of the `steps`. The last contender is the others' peer."""

    what: str
    steps: int
    contenders: dict[str, Callable[[], object]]


def large_halving(steps: int) -> Race:
    """Here time goes to memory, so kernels say nothing."""
    job = classifier(mlp(784, 512, 512, 10), 784, 32, steps, 27)
    both = {"`halving=3`": job.sweep(81, halving=3), "the whole sweep": job.sweep(81)}
    return Race("81 configs of an MLP 784-512-512-10", job.steps, both)


def races(quick: bool) -> Iterator[Race]:
    def sized(steps: int, epochs: int) -> tuple[int, int]:
        return (5, 9) if quick else (steps, epochs)

    small_mlp = functools.partial(classifier, mlp(64, 128, 128, 10), 64, 32)
    models: dict[str, Callable[[], Job]] = {
        "logistic regression, batch 1": lambda: regression(1, *sized(2000, 10)),
        "logistic regression, batch 32": lambda: regression(32, *sized(2000, 10)),
        "MLP 64-128-128-10, batch 32": lambda: small_mlp(*sized(2000, 5)),
        "MLP 784-512-512-10, batch 256": lambda: classifier(
            mlp(784, 512, 512, 10), 784, 256, *sized(200, 10)
        ),
        "CNN, batch 64": lambda: classifier(cnn(16), 256, 64, *sized(500, 4)),
        "embeddings, batch 64": lambda: embeddings(64, *sized(2000, 5)),
    }
    for what, make in list(models.items())[: 1 if quick else None]:
        job = make()
        ours = {"`smg`": job.fit(smg(_RATE)), "`adaptive_smg`": job.fit(adaptive_smg())}
        yield Race(what, job.steps, ours | {"the scan": job.scan()})
    for batch_size, steps in [(32, 2000), (512, 200)][: 1 if quick else None]:
        job = regression(batch_size, *sized(steps, 5))
        both = {"balanced": job.fit(smg(_RATE), order="balanced"), "the scan": job.scan()}
        yield Race(f"logistic regression, batch {batch_size}", job.steps, both)

    job = classifier(mlp(20, 32, 10), 20, 32, *sized(125, 27))
    folded = {f"`cv={folds}`": job.sweep(16, cv=folds) for folds in (4, 5)[: 1 if quick else None]}
    plain = {"`seeds=5`": job.sweep(16, seeds=5), "neither": job.sweep(16)}
    yield Race("16 configs of an MLP 20-32-10", job.steps, folded | plain)
    both = {"`halving=3`": job.sweep(81, halving=3), "the whole sweep": job.sweep(81)}
    yield Race("81 configs of it", job.steps, both)
    job = regression(1, *sized(1000, 3))
    for configs in [32, 1024, 16384][: 1 if quick else None]:
        both = {"`sweep`": job.sweep(configs), "`vmap` over the scan": job.scan(configs)}
        yield Race(f"{configs:,} rates of logistic regression, batch 1", job.steps, both)
