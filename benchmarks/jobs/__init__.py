"""Ordinary training jobs of many kinds, on which optimizers without a rate are judged."""

import jax.numpy as jnp

from benchmarks.jobs import fits, networks, tables
from benchmarks.jobs.job import Job
from benchmarks.jobs.networks import classifier, regressor
from benchmarks.jobs.tables import linear, table
from benchmarks.models import cnn, mlp


def _linear(loss: str, name: str, batch: int | None, epochs: int, scaled: bool = False) -> Job:
    title = f"{loss}, {name}" + ", standardised" * scaled
    return Job(title, lambda: linear(loss, *table(name, scaled=scaled)), batch, epochs)


def _mlp(name: str, widths: tuple[int, ...], batch: int, epochs: int) -> Job:
    return Job(f"MLP, {name}", lambda: classifier(mlp(*widths), *table(name)), batch, epochs)


_ALL = [
    _linear("logistic", "australian", 16, 60),
    _linear("logistic", "breast_cancer", 32, 100),
    _linear("logistic", "german.numer", 32, 40),
    _linear("squared", "diabetes", 32, 100),
    _linear("logistic", "heart_scale", 1, 30),
    _linear("softmax", "wine", 16, 100),
    _linear("logistic", "breast_cancer", None, 300, scaled=True),
    _linear("squared", "housing_scale", 8, 50),
    _linear("softmax", "digits", 64, 30),
    _linear("logistic", "a9a", 16, 1),
    _linear("logistic", "w8a", 16, 3),
    _linear("logistic", "mushrooms", 8, 2),
    _linear("softmax", "dna.scale", 16, 40),
    Job("squared, targets in the thousands", tables.prices, 32, 20, has_large_parameters=True),
    _linear("hinge", "ijcnn1", 128, 20),
    Job("logistic, news20's words", tables.text, 32, 10),
    Job("Huber, heavy tails", tables.outliers, 4, 5),
    _linear("squared", "housing_scale", None, 200, scaled=True),
    Job("Poisson, age in years", fits.poisson, 32, 30),
    Job("Gaussian, uneven noise", fits.uneven_noise, 64, 40),
    Job("Weibull, age in years", fits.survival, 32, 50),
    Job("curve, exponential decay", fits.decay, 16, 100),
    Job("curve, saturation", fits.saturation, None, 300, has_large_parameters=True),
    Job("curve, peak on a slope", fits.peak, 32, 60),
    Job("mixture of Gaussians", fits.mixture, 128, 30),
    Job("curve, logistic growth", fits.growth, 8, 40),
    Job("refit, a9a", lambda: tables.refit("a9a"), 64, 5),
    _mlp("digits", (64, 64, 10), 16, 20),
    _mlp("a9a", (123, 32, 2), 64, 10),
    Job(
        "tanh MLP, ijcnn1",
        lambda: classifier(mlp(22, 32, 32, 2, activation=jnp.tanh), *table("ijcnn1")),
        128,
        20,
    ),
    Job(
        "MLP, housing_scale",
        lambda: regressor(mlp(13, 32, 32, 1), *table("housing_scale")),
        16,
        100,
    ),
    Job("autoencoder, digits", networks.autoencoder, 32, 20),
    _mlp("german.numer", (24, 32, 2), 32, 50),
    Job("tanh MLP, a wave", networks.wave, None, 300),
    Job("CNN, digits", lambda: classifier(cnn(8), *table("digits")), 32, 5),
    _mlp("dna.scale", (180, 32, 32, 3), 8, 1),
    Job("transformer, sorting", lambda: networks.transformer("sort"), 32, 10),
    Job("embeddings, ratings", networks.ratings, 64, 10),
    Job("embeddings, news20", networks.bag_of_words, 32, 4),
    Job("fine-tuning, moved digits", lambda: networks.fine_tuning("moved"), 32, 3),
    _mlp("breast_cancer", (30, 32, 2), 32, 60),
    Job("fine-tuning, noisy digits", lambda: networks.fine_tuning("noisy"), 16, 10),
]
# Every third job was set aside before any constant of `adaptive_smg` was chosen.
JOBS = {
    "design": [job for number, job in enumerate(_ALL) if number % 3 != 2],
    "set aside": _ALL[2::3],
}
QUICK = Job("curve, exponential decay", fits.decay, 128, 2)
