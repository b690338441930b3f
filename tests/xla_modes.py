"""XLA compiles either the code that users run, or, in under half the time, the code for tests marked `unoptimised`."""

import contextlib
import functools
import os

import jax

# With this flag, XLA reads its flags again for each compilation. One that is left out then keeps its last value.
BASE_FLAGS = f"{os.environ.get('XLA_FLAGS', '')} --xla_flags_reset=true"
# For each flag, its values in the two modes. To compile in parts costs a tenth more, and the tests leave no core idle.
_FLAGS = {"xla_cpu_use_fusion_emitters": (True, False), "xla_cpu_parallel_codegen_split_count": (32, 1)}


@functools.cache
def _is_known(flag):
    """XLA ends the process at a flag that it does not know, but only raises at such an option."""
    try:
        jax.jit(lambda: None, compiler_options={flag: _FLAGS[flag][1]}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def use(unoptimised):
    """For this process and its children. No code of the other mode is left to be reused."""
    if jax.config.values["jax_disable_most_optimizations"] == unoptimised:
        return
    flags = [f"--{flag}={values[unoptimised]}".lower() for flag, values in _FLAGS.items() if _is_known(flag)]
    os.environ["XLA_FLAGS"] = " ".join([BASE_FLAGS, *flags])
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(unoptimised)
    jax.config.update("jax_disable_most_optimizations", unoptimised)
    jax.clear_caches()


@contextlib.contextmanager
def unoptimised():
    """For a fixture whose own arithmetic no test judges."""
    before = jax.config.values["jax_disable_most_optimizations"]
    use(unoptimised=True)
    try:
        yield
    finally:
        use(before)
