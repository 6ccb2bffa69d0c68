"""What Ollama's clients ask about a server and its models before they start."""

from collections.abc import Mapping

from ..._model import Doc, Upstream
from ..._wire.json import as_date

_UNKNOWN_DETAILS = dict.fromkeys(
    ("parent_model", "format", "family", "parameter_size", "quantization_level"), ""
)


def tags(models: Mapping[str, Doc]) -> Doc:
    return {"models": [_tag(*model) for model in models.items()]}


def _tag(name: str, entry: Doc) -> Doc:
    blank = {"modified_at": as_date(entry.get("created")), "size": 0, "digest": ""}
    own = entry if "digest" in entry else {}
    return {"name": name, "model": name, **blank, "details": _UNKNOWN_DETAILS, **own}


def version(own: Doc | None, upstream: Upstream) -> Doc:
    return own or {"version": "0.17.0"}  # clients refuse one that is too old for what they need


def show(own: Doc | None, upstream: Upstream) -> Doc:
    if own and upstream.tools == "emulate":
        own["capabilities"] = list(dict.fromkeys([*own.get("capabilities", ()), "tools"]))
    optional = ["vision"] * upstream.images + ["thinking"] * upstream.thinking
    return own or {
        **dict.fromkeys(("modelfile", "parameters", "template"), ""),
        "details": {**_UNKNOWN_DETAILS, "families": []},
        "model_info": {},
        "capabilities": ["completion", "tools", *optional],
        "modified_at": as_date(0),
    }
