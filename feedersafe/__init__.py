"""Network-safe control of air conditioners for grid regulation.

Every name of the public API is an attribute of this package: see docs/python-api.md. The folders
below hold what several parts need.
"""

from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from simulator.api import *  # noqa: F403
else:
    # Lazily, since servers import this package too, and must not load the simulator.

    def __getattr__(name):
        from importlib.util import find_spec

        public = name.isidentifier() and (name == "__all__" or not name.startswith("_"))
        # `from feedersafe import scores` asks here first, and must not load the simulator.
        if public and not find_spec(f"{__name__}.{name}"):
            from simulator import api

            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__getattr__("__all__")})
