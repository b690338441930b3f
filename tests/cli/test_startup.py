"""Importing the package, and the command's failures that are not the problem's fault."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsym as js
from jaxsym.cli import main

COMMAND = [sys.executable, "-m", "jaxsym"]


def test_every_public_name_loads():
    names = {}
    exec("from jaxsym import *", names)
    assert set(js.__all__) <= names.keys() & set(dir(js)) and names["System"] is js.System
    assert not hasattr(js, "nothing")


def with_jax_replaced(folder, text):
    """An environment in which importing JAX runs `text`."""
    (folder / "jax.py").write_text(text)
    return {**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(Path(js.__file__).parents[1])])}


@pytest.mark.parametrize(
    "text, status, words",
    [
        ("import signal; signal.raise_signal(signal.SIGINT)", 130, "interrupted"),
        ("raise MemoryError", 2, "out of memory"),
        ("raise ImportError('libjax.so: failed to map segment from shared object')", 2, "out of memory"),
    ],
)
def test_trouble_while_jax_is_imported(tmp_path, text, status, words):
    # A test run in the background ignores Ctrl-C, and its children would too.
    start = "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); runpy.run_module('jaxsym')"
    environment = with_jax_replaced(tmp_path, text)
    done = subprocess.run([sys.executable, "-c", start, "examples"], env=environment, capture_output=True, text=True)
    assert done.returncode == status and words in done.stderr and len(done.stderr.splitlines()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("args, status", [("examples", 0), ("show nothing", 2)])
def test_a_closed_pipe_keeps_the_status(args, status):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as pipe:
        done = subprocess.run([*COMMAND, *args.split()], stdout=pipe, stderr=pipe if status else subprocess.PIPE)
    assert done.returncode == status and not done.stderr


def test_closed_streams(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        assert main(["show", "nothing", "--json"]) == 2
        patch.setattr(sys, "stdout", None)
        assert main(["examples"]) == 0
    assert not capsys.readouterr().out


@pytest.fixture
def run_file(tmp_path, monkeypatch, capsys):
    def run(name, text):
        (tmp_path / name).write_text(text)
        return main(["run", name]), capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return run


def test_the_suffix_may_be_in_capitals(run_file):
    status, said = run_file("PLANT.PY", "problem = undefined")
    assert status == 2 and "problem = undefined" in said and "NameError" in said


@pytest.mark.parametrize("text", ["bytearray(2**60)", "import jax.numpy as jnp; jnp.zeros(2**55).block_until_ready()"])
def test_running_out_of_memory(run_file, text):
    status, said = run_file("plant.py", text)
    assert status == 2 and "out of memory" in said and "fewer cells" in said
