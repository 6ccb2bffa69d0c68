"""Fits parsed TOML to the settings' types, forgiving what is unambiguous."""

import os
import re
from collections.abc import Collection
from typing import Any

import msgspec
from msgspec import inspect

from .._model import Settings
from .errors import ConfigError, suggestion

# A table may be shortened to its one essential value.
_SHORT_FORMS = {"KeyEntry": "key", "Destination": "upstream"}
_SYNONYMS = {"api_key": "keys", "api_keys": "keys", "base_url": "url", "api_base": "url"}


def fit(doc: dict[str, Any]) -> dict[str, Any]:
    fitted: dict[str, Any] = _fit(doc, inspect.type_info(Settings), "")
    return fitted


def one_of(choices: Collection[Any], value: Any, path: str) -> str:
    if (word := str(value).strip().lower()) not in choices:
        raise ConfigError(f"{path}: {word[:20]!r} is not known; {suggestion(word, choices)}")
    return word


def _fit(value: Any, wanted: inspect.Type, path: str) -> Any:
    match wanted:
        case inspect.UnionType(types):
            return _fit(value, types[0], path)
        case inspect.StructType():
            if type(value) is str and wanted.cls.__name__ in _SHORT_FORMS:
                value = {_SHORT_FORMS[wanted.cls.__name__]: value}
            return _fit_table(_table(value, path), wanted, path)
        case inspect.DictType(_, inner):
            return {k: _fit(v, inner, f"{path}.{k}") for k, v in _table(value, path).items()}
        case inspect.VarTupleType(inner):
            values = value if isinstance(value, list | tuple) else [value]
            if len(values) < (wanted.min_length or 0):
                raise ConfigError(f"{path}: must not be empty")
            return [_fit(item, inner, f"{path}[{i}]") for i, item in enumerate(values)]
        case inspect.LiteralType(choices):
            return one_of(choices, value, path)
        case inspect.StrType():
            value = os.fspath(value) if isinstance(value, os.PathLike) else value
            if type(value) is not str:
                raise ConfigError(f"{path}: expected text; put the value in quotes")
            # A command's arguments are not stripped, because their spaces may matter.
            return value if re.search(r"\.command\[\d+\]$", path) else value.strip()
        case inspect.BoolType():
            if (word := str(value).strip().lower()) not in ("true", "false"):
                raise ConfigError(f"{path}: expected true or false")
            return word == "true"
        case inspect.IntType() | inspect.FloatType():
            return _fit_number(value, wanted, path)
    return value


def _table(value: Any, path: str) -> dict[str, Any]:
    if type(value) is not dict:
        raise ConfigError(f"{path}: expected a table, written [{path}] or {{ key = value }}")
    return value


def _fit_table(table: dict[str, Any], wanted: inspect.StructType, path: str) -> dict[str, Any]:
    fields = {field.name: field for field in wanted.fields}
    prefix = f"{path}." if path else ""
    fitted = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name not in fields:
            hint = suggestion(_SYNONYMS.get(name, name), fields)
            raise ConfigError(f"{prefix}{key[:30]}: unknown key; {hint}")
        if name in fitted:
            raise ConfigError(f"{prefix}{name}: given twice; remove one")
        fitted[name] = _fit(value, fields[name].type, prefix + name)
    for name, field in fields.items():
        if field.required and name not in fitted:
            example = (
                '[upstreams.main] with url = "..."' if name == "upstreams" else f"{name} = ..."
            )
            raise ConfigError(f"{prefix}{name}: missing; add {example}")
    return fitted


def _fit_number(value: Any, wanted: inspect.IntType | inspect.FloatType, path: str) -> float:
    whole = isinstance(wanted, inspect.IntType)
    bounds = {"gt": "above", "ge": "at least", "le": "at most"}
    given = {name: bound for name in bounds if (bound := getattr(wanted, name)) is not None}
    try:
        number: float = msgspec.convert(value, int if whole else float, strict=False)
        least, most = given.get("ge", number), given.get("le", 1e300)
        if number > given.get("gt", -1e300) and least <= number <= most:
            return number
    except msgspec.ValidationError:
        pass
    limits = " and".join(f" {bounds[name]} {bound:g}" for name, bound in given.items())
    kind = "whole number" if whole else "number"
    raise ConfigError(f"{path}: expected a {kind}{limits}")
