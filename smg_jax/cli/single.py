"""Training and scoring one linear model."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from smg_jax import linear
from smg_jax._base.types import PRNGKey
from smg_jax._base.warnings import ConvergenceWarning, warn
from smg_jax._driver.hooks import Hooks
from smg_jax.cli.inputs import Inputs
from smg_jax.cli.progress import progress
from smg_jax.cli.terminal import format_label
from smg_jax.datasets.libsvm import Part
from smg_jax.linear.inputs import balanced, checked_matrix
from smg_jax.linear.objective import LinearObjective
from smg_jax.linear.solver.judge import Wording
from smg_jax.linear.solver.solve import Settings, solve_checked

ClassWeights = Sequence[tuple[float, float] | Literal["balanced"]] | None
"""Pairs of a label and its weight."""

# In units of 1/L, so that the default suits any scale of features.
_RELATIVE_RATES = (3.0, 0.3, 0.03, 0.003)
# Far from the optimum is above it by this share of its loss, and this share of the loss at zero.
_FAR, _FAR_OF_FIRST = 0.02, 0.001
_WORDING = Wording("The solver", "--l2", "--max-epochs", "--tol")


def solve(
    inputs: Inputs, *, class_weight: ClassWeights, key: PRNGKey, **options: Any
) -> tuple[linear.Model, str]:
    """The solver's model, and a summary of the run."""
    weights = _row_weights(inputs.train.y, class_weight, options["loss"])
    settings = Settings(seed=np.asarray(jax.random.key_data(key)), wording=_WORDING, **options)
    X, y = inputs.train
    with progress("Solver", None) as tick, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* overflowed", ConvergenceWarning)
        watched = settings._replace(hooks=Hooks(callback=tick))
        result = solve_checked(checked_matrix(X), y, weights, None, watched)
    if result.diverged:
        raise ValueError("The solver overflowed. Scale the features and the labels.")
    model, ending = result.params, "Converged" if result.converged else "Not converged"
    loss = result.history["loss"][-1]
    summary = f"{ending} after {result.epochs_run} epochs, training loss {loss:.6g}"
    if options["l1"]:
        summary += f", {np.count_nonzero(model.weights)} non-zero weights"
    return model, summary


def fit_best(
    inputs: Inputs, *, learning_rate: Sequence[float] | None, epochs: int, **options: Any
) -> tuple[linear.Model, str]:
    """SMG's model with the lowest full objective among the rates, and a summary of the run."""
    problem = {name: options[name] for name in ("loss", "l2", "fit_intercept")}
    objective, rates = LinearObjective.of(*inputs.train, **problem), learning_rate
    if not rates:
        smoothness = objective.smoothness()
        rates = [float(f"{share / smoothness:.2g}") for share in _RELATIVE_RATES]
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
        intercept = [model.intercept[None]] if problem["fit_intercept"] else []
        return objective.value(np.concatenate([model.weights, *intercept]))

    models = {rates[i]: result.params.member(i) for i, bad in enumerate(diverged) if not bad}
    losses = {rate: value(model) for rate, model in models.items()}
    rate, loss = min(losses.items(), key=lambda item: item[1])
    reachable = value(_roughly_solved(inputs, Settings(**problem)).params)
    first = objective.value(np.zeros((len(objective.penalty), objective.targets.outputs)))
    if loss - reachable > _FAR * reachable + _FAR_OF_FIRST * first:
        warn(
            f"SMG ended far from the optimum: its training loss is {loss:.4g}, and "
            f"{reachable:.4g} can be reached. Leave out --epochs, --learning-rate, --beta, "
            "--anchor-decay and --order to use the solver.",
            ConvergenceWarning,
        )
    return models[rate], f"Rate {rate:g}, training loss {loss:.6g}"


def _roughly_solved(inputs: Inputs, settings: Settings) -> linear.SolveResult:
    X, y = inputs.train
    rough = settings._replace(tol=1e-2, max_epochs=30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Any lower loss proves the point.
        return solve_checked(checked_matrix(X), y, None, None, rough)


def _row_weights(y: np.ndarray, class_weight: ClassWeights, loss: str) -> np.ndarray:
    weights = np.ones(len(y))
    if class_weight and loss == "squared":
        raise ValueError("--class-weight needs classes, and --loss squared is for regression.")
    for item in class_weight or ():
        if item == "balanced":
            weights *= balanced(np.unique(y, return_inverse=True)[1], np.ones(len(y)))
        elif item[0] in y:
            weights[y == item[0]] *= item[1]
        else:
            raise ValueError(
                f"--class-weight names the label {format_label(item[0])}, which no training line "
                f"has. The labels are {', '.join(map(format_label, np.unique(y)[:10]))}."
            )
    return weights


def score(model: linear.Model, part: Part) -> str:
    predictions = model.predict(part.X)
    if model.classes is None:
        return f"root mean squared error {np.sqrt(np.mean((predictions - part.y) ** 2)):.6g}"
    return f"accuracy {np.mean(predictions == part.y):.4f}"
