"""Training and scoring one linear model."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from smg_jax import linear
from smg_jax.cli.inputs import Inputs
from smg_jax.cli.progress import progress
from smg_jax.datasets.libsvm import Part
from smg_jax.linear.objective import LinearObjective

# In units of 1/L, so that the default suits any scale of features.
_RELATIVE_RATES = (3.0, 0.3, 0.03, 0.003)


class Fitted(NamedTuple):
    model: linear.Model
    learning_rate: float
    objective: float
    scores: list[str]


def fit_best(
    inputs: Inputs,
    rates: Sequence[float] | None,
    *,
    epochs: int,
    seed: int,
    loss: str,
    l2: float,
    fit_intercept: bool,
    **options: Any,
) -> Fitted:
    """Trains at each rate, and keeps the model with the lowest full objective."""
    objective = LinearObjective.of(*inputs.train, loss, l2, fit_intercept)
    if not rates:
        smoothness = objective.smoothness()
        rates = [float(f"{share / smoothness:.2g}") for share in _RELATIVE_RATES]
    options |= {"loss": loss, "l2": l2, "fit_intercept": fit_intercept, "key": jax.random.key(seed)}
    with progress("SMG", epochs) as tick:
        grid = {"learning_rate": rates}
        result = linear.sweep(*inputs.train, grid, epochs=epochs, callback=tick, **options)
    diverged = np.asarray(result.diverged)[:, 0]
    if diverged.all():
        raise ValueError(
            f"Training diverged, even at the rate {min(rates):g}. Scale the features or lower "
            "--learning-rate."
        )

    def value(model: linear.Model) -> float:
        parts = [model.weights, model.intercept[None]] if fit_intercept else [model.weights]
        return objective.value(np.concatenate(parts))

    models = {rates[i]: result.params.member(i) for i, bad in enumerate(diverged) if not bad}
    rate, model = min(models.items(), key=lambda item: value(item[1]))
    parts = {"training": inputs.train, "test": inputs.test}
    scores = [f"{name} {score(model, part)}" for name, part in parts.items() if part is not None]
    wide = dataclasses.replace(model, weights=inputs.widen(np.asarray(model.weights)))
    return Fitted(wide, rate, value(model), scores)


def score(model: linear.Model, part: Part) -> str:
    predictions = model.predict(part.X)
    if model.classes is None:
        return f"root mean squared error {np.sqrt(np.mean((predictions - part.y) ** 2)):.6g}"
    return f"accuracy {np.mean(predictions == part.y):.4f}"
