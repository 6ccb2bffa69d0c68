"""An LLM API proxy: any client, any backend. docs/library.md explains these names."""

import importlib
from typing import TYPE_CHECKING

__all__ = ["Config", "ConfigError", "running", "serve"]

if TYPE_CHECKING:
    from ._config import Config, ConfigError
    from ._server.embed import running, serve
else:
    # On first use, so that the command can make its own imports cheaper.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = "._config" if name.startswith("Config") else "._server.embed"
        return getattr(importlib.import_module(home, __name__), name)

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
