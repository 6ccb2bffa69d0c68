"""Reads settings from a file or from keyword arguments, and explains what is wrong with them."""

import os
from typing import Any, Self

from .._model import Settings
from .build import build
from .errors import ConfigError
from .file import read_toml
from .options import from_options

__all__ = ["Config", "ConfigError"]


class Config:
    """Checked settings for one proxy. Make one with `for_upstream` or `load`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def __repr__(self) -> str:
        return f"<rawproxy.Config for {', '.join(self._settings.upstreams)}>"

    @classmethod
    def for_upstream(cls, url: str | None = None, **options: Any) -> Self:
        """Settings for one backend.

        `options` are `model`, `small_model`, `api_key`, `api_key_env`, and any key of the config
        file's `[server]`, `[limits]` or upstream tables. Raises ConfigError.
        """
        return cls(build(from_options(url, options)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Settings from a TOML file. Raises ConfigError."""
        return cls(load_settings(os.fspath(path), {}))


def load_settings(path: str, server_overrides: dict[str, Any]) -> Settings:
    try:
        return build(read_toml(path), os.path.dirname(os.path.abspath(path)), server_overrides)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
