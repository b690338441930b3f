"""Several devices, several processes, other platforms, and reuse of compiled code."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.export
import numpy as np
import pytest
import xla_modes

import jaxsym as js
from jaxsym import examples
from jaxsym.abstraction import interface, storage
from jaxsym.bounds import batches
from jaxsym.games import frontier

WORKER = Path(__file__).with_name("sharded_worker.py")


def start(*args, devices=1):
    flags = {"XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}", "JAX_PLATFORMS": "cpu"}
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, WORKER, *args], env={**environment, **flags}, stdout=subprocess.PIPE, text=True
    )


def digests(*workers):
    try:
        outputs = [worker.communicate(timeout=400)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0] * len(workers)
    return [[line for line in output.splitlines() if line.startswith("digest")] for output in outputs]


@pytest.mark.slow
def test_devices_and_processes_give_the_same_bits():
    one, four = digests(start(), start(devices=4))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with xla_modes.unoptimised():
        first, second = digests(start(address, "0"), start(address, "1"))
    assert len(one) == 5 and one == four == first == second


@pytest.mark.unoptimised
@pytest.mark.slow
def test_every_hot_function_lowers_for_cuda(monkeypatch):
    lowered = set()

    def spy(module, name, static):
        function = getattr(module, name)

        def call(*args):
            key = name, *args[:static]
            if key not in lowered:
                lowered.add(key)
                text = jax.export.export(function, platforms=["cuda"])(*args).mlir_module()
                assert "callback" not in text, "a host round trip"
            return function(*args)

        call.lower = function.lower
        monkeypatch.setattr(module, name, call)

    hot = {
        storage: {
            **{"compute_tiles": 3, "index_cells": 2, "store_tiles": 1, "store_cells": 1},
            **{"fetch_tiles": 1, "fetch_pairs": 1, "outline": 2},
        },
        batches: {"reach": 2},
        frontier: {"play": 2},
    }
    for module, names in hot.items():
        for name, static in names.items():
            spy(module, name, static)
    monkeypatch.setattr(interface, "FINE_GRID", 50_000)
    examples.load("vehicle").solve()
    examples.load("dcdc").solve()
    examples.load("pendulum").replace(eta=0.2).solve()
    examples.load("pendulum").replace(eta=0.2, bound=js.Validated("float32"), memory=1).solve()
    assert {key[0] for key in lowered} == {name for names in hot.values() for name in names}
    assert {type(key[1]).__name__ for key in lowered if key[0] == "play"} == {
        "CellTest",
        "NarrowTest",
        "RowTest",
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pendulum", "vehicle"])
@pytest.mark.unoptimised
def test_other_values_do_not_recompile(name):
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )
    jax.clear_caches()
    problem = examples.load(name)
    first = problem.solve()
    assert any(compiled)
    compiled.clear()
    n = problem.grid.ndim
    spec = js.Stay(js.Box([-0.5] * n, [0.7] * n)) if name == "pendulum" else js.Reach(js.Box([4, 4, -4], [6, 6, 4]))
    second = problem.replace(tau=0.8 * problem.tau, inputs=0.9 * problem.inputs, spec=spec).solve()
    assert not any(compiled) and second.winning.any() and not np.array_equal(first.winning, second.winning)


def test_boxes_are_right_past_two_billion_pairs():
    grid = js.Grid([js.uniform_axis(0, 4096, 4096)] * 2)
    system = js.System(lambda x, u: [x[1] - u[0], x[0] - 1], discrete=True)
    model = js.abstract(system, grid, np.arange(300), 1, js.GrowthBound(np.full((2, 2), 0.4)), memory="1 GB")
    assert grid.size * 300 > 2**32 and not model.stores_boxes
    lo, hi, enabled = model.successors([4095, 4090], 299)
    assert enabled and lo.tolist() == hi.tolist() == [3791, 4094]
