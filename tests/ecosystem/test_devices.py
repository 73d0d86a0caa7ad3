import json
import socket
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from smg_jax import fit, nasg, smg, sweep
from tests.ecosystem.one_of_two_hosts import train
from tests.helpers import assert_close, finish, key, run_python, start_python
from tests.reference import LeastSquares

P = LeastSquares(600)


def test_on_eight_simulated_devices():
    tests, env = Path(__file__).with_name("eight_devices.py"), {"JAX_NUM_CPU_DEVICES": "8"}
    out, _ = run_python(
        "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", tests, env=env
    )
    assert " passed" in out
    assert "skipped" not in out


def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {"JAX_NUM_CPU_DEVICES": "2"}
    hosts = [
        start_python("-m", "tests.ecosystem.one_of_two_hosts", address, r, env=env) for r in (0, 1)
    ]
    try:
        outputs = [finish(host, timeout=150)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
            host.communicate()
    for output in outputs:
        assert_close(json.loads(output[output.index("{") : output.rindex("}") + 1]), train(), 1e-3)


def _update(factory):
    optimizer = factory(0.1, 5)
    return lambda w: optimizer.update(w, optimizer.init(w), w), jnp.ones(200_000)


def _fit(order):
    return lambda w: fit(P.loss, w, P.data, smg(0.1), epochs=2, key=key(), order=order).params


def _sweep(w):
    return sweep(
        P.loss, w, P.data, smg, {"learning_rate": [1, 2]}, epochs=2, key=key(), seeds=2
    ).params


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["smg", "nasg", "reshuffle", "fisher_yates", "sweep"])
def test_it_lowers_for_accelerators_without_the_cpu_tricks(platform, name):
    if name in ("smg", "nasg"):
        function, argument = _update(smg if name == "smg" else nasg)
    else:
        function, argument = _sweep if name == "sweep" else _fit(name), P.start
    exported = jax.export.export(
        jax.jit(lambda x: jax.tree.leaves(function(x))), platforms=[platform]
    )(argument)
    text = exported.mlir_module()
    assert exported.platforms == (platform,)
    assert "xla_cpu" not in text
    assert ("stablehlo.while" in text) == (name not in ("smg", "nasg"))
    assert ("stablehlo.sort" in text) == (name in ("reshuffle", "sweep"))
