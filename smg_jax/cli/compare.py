"""The paper's experiment: each method at its best rate, on logistic regression."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np
import optax

from smg_jax.cli.inputs import Inputs
from smg_jax.cli.progress import progress
from smg_jax.cli.settings import LABELS, RATE_FREE, Settings
from smg_jax.cli.trainer import Trainer
from smg_jax.linear import Model
from smg_jax.linear.objective import LinearObjective
from smg_jax.sweeps.results import SweepResult

_REFERENCE_ITERATIONS = 1000


@dataclasses.dataclass(frozen=True)
class Curves:
    """A method at its best rate; for `auto`, the highest with which an epoch ended.

    `adaptive` is given no rate, and records 0. The arrays have axes (seed, epoch), or
    (seed, feature).
    """

    learning_rate: float
    train_loss: np.ndarray
    test_accuracy: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(frozen=True)
class Comparison:
    inputs: Inputs
    settings: Settings
    methods: dict[str, Curves]
    skipped: dict[str, str]
    reference_loss: float

    @property
    def accuracy_on(self) -> str:
        return "training" if self.inputs.test is None else "test"

    def best_model(self) -> Model:
        """SMG at its best rate, from the seed with the lowest training loss."""
        curves = self.methods["smg"]
        weights = curves.weights[curves.train_loss[:, -1].argmin()]
        classes = tuple(np.unique(self.inputs.train.y).tolist())
        return Model(weights, np.zeros((), weights.dtype), "logistic", classes)


def compare(inputs: Inputs, settings: Settings) -> Comparison:
    trainer = Trainer(inputs.train, settings)
    objective = LinearObjective.of(*inputs.train, "logistic", settings.l2, fit_intercept=False)
    methods, skipped = {}, {}
    for method in dict.fromkeys(("smg", *settings.methods)):
        reason = trainer.reason_to_skip(method)
        with _warning_about(method):
            curves = None if reason else _tune(method, trainer, inputs, objective)
        if curves is not None:
            methods[method] = curves
            continue
        skipped[method] = reason or _diverged(method)
        if method == "smg":
            raise ValueError(f"SMG gave no result: {skipped[method]}.")
    reference = objective.value(objective.minimize(_REFERENCE_ITERATIONS)[0])
    lowest = min(float(curves.train_loss.min()) for curves in methods.values())
    return Comparison(inputs, settings, methods, skipped, min(reference, lowest))


@contextlib.contextmanager
def _warning_about(method: str) -> Iterator[None]:
    """Puts the method's name before each warning."""
    with warnings.catch_warnings():
        show = warnings.showwarning
        name = LABELS[method].rstrip("*")
        warnings.showwarning = lambda message, *rest: show(f"{name}: {message}", *rest)
        yield


def _diverged(method: str) -> str:
    if method in RATE_FREE:
        return "it diverged. Scale the features or raise --batch-size"
    option = "--adam-rates" if method == "adam" else "--rates"
    return f"it diverged at every rate. Scale the features or lower {option}"


def _tune(
    method: str, trainer: Trainer, inputs: Inputs, objective: LinearObjective
) -> Curves | None:
    """The curves are measured between epochs, in float64."""
    settings, test = trainer.settings, inputs.test or inputs.train
    is_positive = test.y == inputs.train.y.max()
    rates = list(settings.grid(method).get("learning_rate", [0.0]))
    shape = len(rates), settings.seeds
    losses, accuracies = np.full((2, *shape, settings.epochs), np.inf)

    def measure(result: SweepResult) -> None:
        weights, epoch = _weights(result), result.history["loss"].shape[-1] - 1
        for config, seed in np.ndindex(shape):
            point = weights[config, seed].astype(np.float64)
            losses[config, seed, epoch] = objective.value(point)
            accuracies[config, seed, epoch] = np.mean((test.X @ point > 0) == is_positive)
        if method == "auto":
            used = optax.tree.get(result.state.opt_state, "learning_rate")
            rates[0] = max(rates[0], float(np.mean(np.asarray(used))))
        tick()

    with progress(LABELS[method], settings.epochs) as tick:
        result = trainer.sweep(method)(on_epoch=measure)
    final = np.where(result.diverged, np.inf, losses[..., -1]).mean(axis=1)
    best = int(final.argmin())
    if not np.isfinite(final[best]):
        return None
    return Curves(rates[best], losses[best], accuracies[best], _weights(result)[best])


def _weights(result: SweepResult) -> np.ndarray:
    params = result.params
    return np.asarray(params.weights if isinstance(params, Model) else params)
