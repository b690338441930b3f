"""Controllers with a guarantee for nonlinear plants, by symbolic abstraction on JAX."""

import importlib.util
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxsym._api import *  # noqa: F403
else:
    # The names are loaded when one is first used. JAX is slow to load, and the command must answer Ctrl-C meanwhile.

    def __getattr__(name: str) -> object:
        # `from jaxsym import a_module` asks here first, also while the package itself is loading.
        if name == "gym":  # which needs an extra
            return importlib.import_module("jaxsym.gym")
        if name == "__all__" or not importlib.util.find_spec(f"jaxsym.{name}") or name == "plot":
            api = importlib.import_module("jaxsym._api")
            globals().update({public: getattr(api, public) for public in api.__all__}, __all__=api.__all__)
        if name not in globals():
            raise AttributeError(f"module 'jaxsym' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()} - {"importlib", "TYPE_CHECKING"})
