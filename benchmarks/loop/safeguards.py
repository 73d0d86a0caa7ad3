"""What the safeguards of `fit` add to a warm call."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from benchmarks.problems.models import logistic, mlp, random_images
from smg_jax import fit, smg

_Calls = tuple[str, Callable[[], object], Callable[[], object]]


def _calls(quick: bool) -> Iterator[_Calls]:
    """Each with a safeguard, and without it. A call with `batch_size` does not try the rows."""
    key, network = jax.random.key(0), mlp(64, 128, 128, 10)
    X, y = random_images(200 if quick else 50_000, 300)
    problems: dict[str, Any] = {
        "logistic regression": (logistic, jnp.zeros(300), (X, np.float32(np.where(y < 5, 1, -1)))),
        "MLP": (network.loss, network.init(key), random_images(4000, 64)),
    }
    for name, (loss, start, data) in list(problems.items())[: 1 if quick else None]:
        train = functools.partial(fit, loss, start, jax.device_put(data), smg(1e-4), key=key)
        one, ten = (functools.partial(train, epochs=epochs) for epochs in (1, 10))
        yield f"{name}, one epoch: trying the rows", one, functools.partial(one, batch_size=1)
        last = functools.partial(ten, batch_size=32)
        yield (
            f"{name}, ten: the best, with a checksum",
            functools.partial(last, output="best"),
            last,
        )


def run(options: Options) -> None:
    rows = (
        ratio_row(what, *race({"with": guarded, "without": plain}, options.repeats(9)).values())
        for what, guarded, plain in _calls(options.quick)
    )
    print_table(RATIO_HEADERS, rows)
