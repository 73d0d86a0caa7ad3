"""One process of a two-process cluster on loopback. It prints what it trained."""

import functools
import json
import sys

import jax
from jax.experimental import multihost_utils
from jaxlib import _jax

from smg_jax import fit, smg, sweep
from tests.helpers import key
from tests.reference import LeastSquares


def train(**options):
    problem = LeastSquares(50)
    arguments, options = (
        (problem.loss, problem.start, problem.data),
        options | {"key": key(), "epochs": 3},
    )
    first = fit(*arguments, smg(0.1), batch_size=8, on_epoch=lambda result: None, **options)
    result = fit(*arguments, smg(0.1), batch_size=8, state=first.state, **options)
    search = *arguments, smg, {"learning_rate": [1e-3, 0.05, 1e-2]}
    swept = sweep(*search, state=sweep(*search, **options), **options)
    members = multihost_utils.process_allgather(swept.params, tiled=True)
    return {"fit": result.params.tolist(), "sweep": members.tolist(), "best": swept.best()}


if __name__ == "__main__":
    address, rank = sys.argv[1], int(sys.argv[2])
    # Left alone, Gloo listens on the address of the host's name, which need not be loopback.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    print(json.dumps(train(mesh=jax.make_mesh((4,), ("x",)))))
    jax.distributed.shutdown()
