"""The tests that judge compiled arithmetic get the code that users get."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import xla_modes

SCRIPT = """
import jax.extend.backend, xla_modes
options = lambda: jax.extend.backend.get_compile_options(1, 1).SerializeAsString()
fresh = options()
xla_modes.use(unoptimised=True)
assert options() != fresh
xla_modes.use(unoptimised=False)
assert options() == fresh
"""


def test_unoptimised_tests_leave_no_option_behind():
    assert not jax.config.values["jax_disable_most_optimizations"]
    environment = os.environ | {"XLA_FLAGS": "--xla_flags_reset=true"}
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=Path(xla_modes.__file__).parent, env=environment, check=True)
