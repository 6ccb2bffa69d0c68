"""An LLM API proxy: any client, any backend. docs/library.md explains these names."""

from ._config import Config, ConfigError
from ._server.embed import running, serve

__all__ = ["Config", "ConfigError", "running", "serve"]
