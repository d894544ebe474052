"""Several devices and several processes, which must be set up before JAX starts."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("on_devices.py")


def run_together(*argument_lists):
    env = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    env |= {"JAX_ENABLE_X64": "0", "JAX_PLATFORMS": "cpu"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": env}
    processes = [
        subprocess.Popen([sys.executable, SCRIPT, *args], **pipes) for args in argument_lists
    ]
    try:
        return [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_virtual_devices():
    (output,) = run_together([])
    assert "agreed on 3 devices" in output, output


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for output in run_together([address, "0"], [address, "1"]):
        assert "agreed on 4 devices" in output, output
