"""Ordinary training jobs of many kinds, on which optimizers without a rate are judged."""

from collections.abc import Callable

import jax.numpy as jnp

from benchmarks.problems.models import cnn, mlp
from benchmarks.problems.small import fits, networks, one_sided, tables
from benchmarks.problems.small.job import Job, Problem
from benchmarks.problems.small.networks import classifier, regressor
from benchmarks.problems.small.tables import linear, table

_STREAM_BATCH = 32


def _linear(loss: str, name: str, batch: int | None, epochs: int, scaled: bool = False) -> Job:
    title = f"{loss}, {name}" + ", standardised" * scaled
    return Job(title, lambda: linear(loss, *table(name, scaled=scaled)), batch, epochs)


def _mlp(name: str, widths: tuple[int, ...], batch: int, epochs: int) -> Job:
    return Job(f"MLP, {name}", lambda: classifier(mlp(*widths), *table(name)), batch, epochs)


def _stream(name: str, build: Callable[[int], Problem], steps: int, epoch: int) -> Job:
    rows = steps * _STREAM_BATCH * 4 // 3  # A quarter is kept for validation.
    return Job(name, lambda: build(rows), _STREAM_BATCH, epochs=1, stream_epoch=epoch)


def _two_scales(loss: str, ratio: int) -> Job:
    name = f"{loss}, scales {ratio:,} times apart"
    return Job(name, lambda: tables.two_scales(loss, ratio), 32, 50)


def _near(job: Job, distance: float) -> Job:
    name = f"{job.name}, from {distance:.0%} off the optimum"
    return job._replace(name=name, build=lambda: job.build().near_optimum(distance))


_ORDINARY = [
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
    # One to eight steps an epoch.
    Job("tanh MLP, ripples", lambda: networks.ripples(341), 128, 2000),
    _linear("logistic", "heart_scale", 64, 200),
    _linear("squared", "diabetes", 42, 100, scaled=True),
    _linear("softmax", "iris", 16, 60),
    Job("curve, peak on a slope", fits.peak, 225, 200),
    Job("MLP, a teacher", lambda: networks.student(680), 128, 150),
    Job("autoencoder, digits", networks.autoencoder, 256, 100),
    Job("Gaussian, uneven noise", fits.uneven_noise, None, 400),
    Job("Poisson, age in years", fits.poisson, 750, 150),
    # Streams.
    _stream("tanh MLP, ripples", networks.ripples, 4000, epoch=1),
    _stream(
        "logistic, correlated", lambda rows: tables.correlated("logistic", rows), 2000, epoch=4
    ),
    _stream("MLP, a teacher", networks.student, 3000, epoch=1),
    _stream("squared, correlated", lambda rows: tables.correlated("squared", rows), 1000, epoch=1),
    _stream("MLP, a teacher", networks.student, 2000, epoch=100),
    _stream("squared, correlated", lambda rows: tables.correlated("squared", rows), 3000, epoch=10),
    # A start near the optimum.
    _near(_linear("squared", "housing_scale", 16, 20), distance=0.02),
    _near(Job("curve, logistic growth", fits.growth, 32, 20), distance=0.01),
    _near(_linear("logistic", "german.numer", 32, 20, scaled=True), distance=0.1),
    _near(_linear("logistic", "heart_scale", None, 100), distance=0.05),
    _near(Job("Gaussian, uneven noise", fits.uneven_noise, 32, 5), distance=0.01),
    _near(Job("Weibull, age in years", fits.survival, 64, 10), distance=0.05),
]
_EXTREME = [
    # Runs of 16 to 40 steps.
    _linear("squared", "housing_scale", None, 20, scaled=True),
    _linear("logistic", "heart_scale", None, 16),
    _linear("softmax", "iris", 32, 8, scaled=True),
    _linear("logistic", "breast_cancer", 64, 4, scaled=True),
    _mlp("digits", (64, 64, 10), 128, 3),
    _linear("squared", "housing_scale", 32, 2),
    Job("Gaussian, uneven noise", fits.uneven_noise, None, 40),
    Job("fine-tuning, moved digits", lambda: networks.fine_tuning("moved"), 32, 1),
    _linear("softmax", "digits", None, 30),
    # Scales far apart, and rare features.
    _two_scales("squared", 2000),
    Job("embeddings, noisy ratings", networks.noisy_ratings, 32, 10),
    _two_scales("logistic", 5000),
    _linear("logistic", "w8a", 1, 8),
    _linear("logistic", "mushrooms", 1, 5),
    _linear("logistic", "a9a", 1, 8),
]
_ONE_SIDED = [
    Job("logistic, 1% positives", lambda: one_sided.labels("logistic", -5, 4), 256, 8),
    Job("Poisson, rare counts", lambda: one_sided.counts(-4), 256, 10),
    Job("hinge, 1% positives", lambda: one_sided.labels("hinge", -5, 12), 128, 6),
    Job("logistic, 0.2% positives", lambda: one_sided.labels("logistic", -6.5, 10), 512, 20),
    Job("softmax, two rare classes", one_sided.classes, 128, 10),
    Job("Tweedie, rare claims", one_sided.claims, 256, 12),
    Job("logistic, 3% positives", lambda: one_sided.labels("logistic", -4, 30), 32, 4),
    Job("logistic, six rare tags", one_sided.tags, 256, 15),
    Job("lifetimes, 98% censored", one_sided.failures, 64, 5),
    Job("Poisson, very rare counts", lambda: one_sided.counts(-6), 1024, 30),
    Job("quantile 0.99", lambda: one_sided.quantile(0.99), 128, 8),
    Job("focal, 1% positives", one_sided.focal, 512, 10),
]
# Every third job is set aside: no constant of `adaptive_smg` was chosen by it.
JOBS = {
    "design": [job for number, job in enumerate(_ORDINARY) if number % 3 != 2],
    "set aside": _ORDINARY[2::3],
    "extreme, design": [job for number, job in enumerate(_EXTREME) if number % 3 != 2],
    "extreme, set aside": _EXTREME[2::3],
    "one-sided, design": [job for number, job in enumerate(_ONE_SIDED) if number % 3 != 2],
    "one-sided, set aside": _ONE_SIDED[2::3],
}
ONE_STREAM = [
    _stream("tanh MLP, ripples", networks.ripples, 4000, epoch) for epoch in (1, 4, 100, 4000)
]
QUICK = Job("curve, exponential decay", fits.decay, 128, 2)
