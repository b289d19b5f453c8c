"""The brokers that a deployment can run on: the embedded NATS server, and Mosquitto."""

import importlib
import sys
from types import ModuleType

#: Modules and classes of earlier releases, and what they are called now.
_MOVED = {
    "warden": "broker.engines.rate_limiter",
    "home_door": "broker.engines.home_proxy",
    "mosquitto_keeper": "broker.engines.mosquitto",
    "engine_log": "broker.running",
}
_RENAMED = {
    "Warden": "RateLimiter",
    "HomeDoor": "HomeProxy",
    "lines": "log_lines",
    "relay": "relay_log_line",
}


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        module = importlib.import_module(_MOVED[self.__name__.rpartition(".")[2]])
        return getattr(module, _RENAMED.get(name, name))


for _name in _MOVED:
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = _MovedModule(f"{__name__}.{_name}")
