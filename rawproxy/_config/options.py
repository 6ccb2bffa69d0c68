"""Lays out flags or keyword arguments as the tables of a config file."""

from typing import Any

from .._model import Doc
from .._model.settings import Limits, ServerSettings, UpstreamSettings
from .errors import ConfigError, suggestion

_SHORTHANDS = ("model", "small_model", "api_key", "api_key_env")


def from_options(url: str | None, options: dict[str, Any]) -> Doc:
    given = {name: value for name, value in options.items() if value is not None}
    upstream: Doc = {} if url is None else {"url": url}
    doc: Doc = {"upstreams": {"main": upstream}, "server": {}, "limits": {}}
    if routes := _routes(given.pop("model", None), given.pop("small_model", None)):
        doc["routes"] = routes
    if (key := given.pop("api_key", None)) is not None:
        upstream["keys"] = [key]
    if (variable := given.pop("api_key_env", None)) is not None:
        upstream["keys"] = [f"env:{variable}"]
    tables = (
        (UpstreamSettings, upstream),
        (ServerSettings, doc["server"]),
        (Limits, doc["limits"]),
    )
    homes = {name: table for section, table in tables for name in section.__struct_fields__}
    for name, value in given.items():
        if name not in homes:
            raise ConfigError(
                f"unknown option {name!r}; {suggestion(name, [*_SHORTHANDS, *homes])}"
            )
        homes[name][name] = value
    return doc


def _routes(model: str | None, small_model: str | None) -> list[Doc]:
    pairs = [("*", model)] if model else []
    if small_model:
        # Claude Code asks for a Haiku model for its background work, unless it is told otherwise.
        exact = [(name, name) for name in dict.fromkeys((model, small_model)) if name]
        pairs[:0] = [*exact, ("*haiku*", small_model)]
    return [{"match": match, "to": [{"upstream": "main", "model": to}]} for match, to in pairs]
