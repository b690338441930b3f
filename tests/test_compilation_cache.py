"""One line gives a library user the command's cache."""

import os
import subprocess
import sys

import pytest

import jaxsym as js

SOLVE = """
import sys, jax, jaxsym as js
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
jax.numpy.ones(3).sum()  # JAX has compiled before it is given a cache
print(js.cache_compiled_code(*sys.argv[1:]))
problem = js.Problem(js.System(lambda x, u: u), js.Grid(js.uniform_axis(0, 9, 9)), [-1, 1], 1, js.Stay(js.Box(1, 8)))
assert problem.replace(bound=js.Lipschitz(0)).solve().winning.any()
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    def solve(*arguments):
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        environment["XDG_CACHE_HOME"] = str(tmp_path)
        done = subprocess.run(
            [sys.executable, "-c", SOLVE, *arguments], env=environment, capture_output=True, check=True
        )
        folder, counts = done.stdout.decode().splitlines()
        return folder, *map(int, counts.split())

    folder, hits, misses = solve()
    assert folder == str(tmp_path / "jaxsym") and hits == 0 and misses > 2
    assert solve(folder) == (folder, misses, 0)


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="Give a writable folder"):
        js.cache_compiled_code(tmp_path / "file" / "cache")
