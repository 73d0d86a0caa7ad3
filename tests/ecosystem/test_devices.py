import json
import socket
from pathlib import Path

import pytest

from tests.ecosystem.one_of_two_hosts import train
from tests.helpers import assert_close, finish, on_cpu, run_python, start_python
from tests.reference import LeastSquares

pytestmark = on_cpu

P = LeastSquares(600)


@pytest.mark.parametrize(("file", "devices"), [("eight_devices.py", "8"), ("placements.py", "4")])
def test_on_simulated_devices(file, devices):
    tests, env = Path(__file__).with_name(file), {"JAX_NUM_CPU_DEVICES": devices}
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
