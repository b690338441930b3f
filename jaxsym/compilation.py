"""Keeping compiled code from one process to the next."""

import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_compiled_code(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that a later process starts a plant that it has seen in a second or two.

    Call it before the first solve. This turns on JAX's compilation cache for the whole process, your own functions
    too. The `folder` is by default the one that JAX has been given, or else the command's: `~/.cache/jaxsym`.
    Returns the folder, which is safe to delete. JAX runs the code that it finds there, so let no one else write to it.
    """
    if folder is None and (given := jax.config.values["jax_compilation_cache_dir"]) is not None:
        path = Path(given)  # it may name a remote bucket, so it is not tried
    else:
        path = Path(folder or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxsym")).expanduser()
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise ValueError(
                f"Cannot keep compiled code in {path}: {error.strerror}. Give a writable folder."
            ) from None
        compilation_cache.reset_cache()  # JAX decides once whether it has a cache
        jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return path
