"""Claude on Vertex, where the URL names the model and the body names the API's version."""

from typing import Any

from ..._model import Doc
from ..._model.request import Request
from .caching import HOLDERS

_VERSION = "vertex-2023-10-16"


def adapt(request: Request, doc: Doc) -> tuple[str, Doc]:
    doc = {"anthropic_version": _VERSION, **_unscoped(doc)}
    if request.own_path:
        return "/models/count-tokens:rawPredict", doc
    doc.pop("model", None)
    return "/models/{model}:" + ("streamRawPredict" if request.stream else "rawPredict"), doc


def _unscoped(value: Any) -> Any:
    """Vertex refuses a cache mark's `scope`."""
    if type(value) is not dict:
        return list(map(_unscoped, value)) if type(value) is list else value
    value = value | {key: _unscoped(value[key]) for key in HOLDERS if key in value}
    if type(mark := value.get("cache_control")) is dict:
        value["cache_control"] = {key: inner for key, inner in mark.items() if key != "scope"}
    return value
