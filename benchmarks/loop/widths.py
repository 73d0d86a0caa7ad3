"""`fit` at batch size 1 beside a hand-written scan, as the rows grow wider."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.loop.overhead import hand_written
from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from benchmarks.problems.models import logistic, random_images
from smg_jax import fit, smg

_WIDTHS, _ROWS, _EPOCHS = (20, 100, 300, 1000, 2000, 3000, 5000), 50_000, 5


def _row(width: int, options: Options) -> list[str]:
    X, y = random_images(200 if options.quick else _ROWS, width)
    data = jax.device_put((X / width**0.5, np.where(y < 5, 1, -1).astype(np.float32)))
    start, key = jnp.zeros(width), jax.random.key(0)
    contenders: dict[str, Callable[[], object]] = {
        "fit": lambda: fit(logistic, start, data, smg(0.01), epochs=_EPOCHS, key=key, batch_size=1),
        "scan": functools.partial(jax.jit(hand_written(logistic, 1, _EPOCHS)), start, data, key),
    }
    return ratio_row(f"{width:,} columns", *race(contenders, options.repeats(5)).values())


def run(options: Options) -> None:
    widths = _WIDTHS[:1] if options.quick else _WIDTHS
    print_table(RATIO_HEADERS, (_row(width, options) for width in widths))
