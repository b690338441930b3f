"""XLA compiles either the code that users run, or, in under half the time, the code for tests marked `unoptimised`."""

import contextlib
import functools
import os

import jax

# With this flag, XLA reads its flags again for each compilation. One that is left out then keeps its last value.
BASE_FLAGS = f"{os.environ.get('XLA_FLAGS', '')} --xla_flags_reset=true"
_EMITTERS = "xla_cpu_use_fusion_emitters"


@functools.cache
def _has_older_emitters():
    """XLA ends the process at a flag that it does not know, but only raises at such an option."""
    try:
        jax.jit(lambda: None, compiler_options={_EMITTERS: False}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def use(unoptimised):
    """For this process and its children. No code of the other mode is left to be reused."""
    if jax.config.values["jax_disable_most_optimizations"] == unoptimised:
        return
    if _has_older_emitters():
        os.environ["XLA_FLAGS"] = f"{BASE_FLAGS} --{_EMITTERS}={str(not unoptimised).lower()}"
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
