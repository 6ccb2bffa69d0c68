"""A request for every field, part, item and tool in the installed SDKs' request types.

The types are walked, so a newer SDK brings its own samples. Each sample is the smallest request
that holds one thing: a field, a member of a union, or a literal. An object that occurs in many
places is walked in full under each field that can hold it, but only once for that field.
"""

import collections.abc
import datetime
import enum
import io
import json
import os
import types
import typing
from dataclasses import dataclass
from functools import cache

import ollama._types as ollama
import pydantic
import typing_extensions
from anthropic.types import message_create_params as stable
from anthropic.types.beta import message_create_params as beta
from google.genai import types as genai
from openai.types.chat import completion_create_params as chat
from openai.types.responses import response_create_params as responses

from . import wire

_BASE64 = "aGk="
_SCALARS = {
    str: "x",
    int: 1,
    float: 0.5,
    bytes: _BASE64,
    type(None): None,
    datetime.datetime: "2026-01-01T00:00:00Z",
    ollama.Image: _BASE64,
}
_FILES = (os.PathLike, typing.IO, io.IOBase)  # the SDK reads these, and sends base64
_SEND_NO_NULLS = ("gemini", "ollama")  # these SDKs' types are models, dumped without their nulls
_WRAPPERS = (typing.Annotated, typing_extensions.Required, typing_extensions.NotRequired)
# Arguments of the SDKs' methods that become headers, or that never leave the SDK.
_NOT_IN_BODY = {"betas", "user_profile_id", "workspace_id", "http_options"}
_NOT_IN_BODY |= {"automatic_function_calling", "should_return_http_response"}
# The fields of Gemini's config that the SDK moves to the top. The rest is `generationConfig`.
_AT_THE_TOP = {"systemInstruction", "safetySettings", "tools", "toolConfig", "labels"}
_AT_THE_TOP |= {"cachedContent", "modelArmorConfig", "serviceTier", "continuationToken"}
# That SDK takes many forms of these, and converts them to one.
_WIRE_TYPES = {
    "systemInstruction": genai.Content,
    "tools": list[genai.Tool],
    "responseSchema": genai.Schema,
    "speechConfig": genai.SpeechConfig,
}
# These SDKs mark every field as optional, though their APIs need some.
_NEEDED = {
    genai.Blob: ("data", "mime_type"),
    genai.FileData: ("file_uri",),
    genai.FunctionCall: ("name",),
    genai.FunctionDeclaration: ("name",),
    genai.FunctionResponse: ("name",),
    genai.FunctionResponseBlob: ("data", "mime_type"),
    genai.FunctionResponseFileData: ("file_uri",),
    ollama.Tool: ("function",),
    ollama.Tool.Function: ("name",),
}


@dataclass(frozen=True)
class Sample:
    api: str
    dialect: str
    path: str
    label: str  # the way to the sampled thing, such as `tools[].FunctionToolParam.strict=True`
    doc: dict

    @property
    def body(self):
        """Spaced as no encoder would space it, so that encoding it again shows."""
        return json.dumps(self.doc, separators=(" ,  ", " : ")).encode() + b" \n"


@cache
def samples():
    generate = {"model": "m", "prompt": "Hi"}
    apis = {
        "chat": ("chat", _with_stream(chat.CompletionCreateParamsBase)),
        "responses": ("responses", _with_stream(responses.ResponseCreateParamsBase)),
        "messages": ("messages", _with_stream(stable.MessageCreateParamsBase)),
        "messages-beta": ("messages", _with_stream(beta.MessageCreateParamsBase)),
        "gemini": ("gemini", _gemini_fields()),
        "ollama-chat": ("ollama", _fields(ollama.ChatRequest)),
        "ollama-generate": ("ollama", _fields(ollama.GenerateRequest)),
    }
    found = []
    for api, (dialect, fields) in apis.items():
        path, least = wire.addressed(dialect, wire.ask(dialect, stream=False))
        if api == "ollama-generate":
            path, least = "/api/generate", generate
        walked = set()
        for name, (kind, _) in fields.items():
            for label, value in _values(kind, (api, name), walked):
                if value is not None or dialect not in _SEND_NO_NULLS:
                    found.append(Sample(api, dialect, path, name + label, least | {name: value}))
    return found


def _with_stream(params):
    return _fields(params) | {"stream": (bool, False)}


def _gemini_fields():
    config = {
        name: (_WIRE_TYPES.get(name, kind), False)
        for name, (kind, _) in _fields(genai.GenerateContentConfig).items()
    }
    inner = {name: kind for name, (kind, _) in config.items() if name not in _AT_THE_TOP}
    return {name: field for name, field in config.items() if name in _AT_THE_TOP} | {
        "contents": (list[genai.Content], True),
        "generationConfig": (typing.TypedDict("GenerationConfig", inner, total=False), False),
    }


@cache
def _fields(kind):
    """For each field's name on the wire, its type and whether it is required."""
    if typing_extensions.is_typeddict(kind):
        hints = typing_extensions.get_type_hints(kind, include_extras=True)
        return {
            name: (hint, typing.get_origin(hint) is typing_extensions.Required)
            for name, hint in hints.items()
            if name not in _NOT_IN_BODY
        }
    kind.model_rebuild()
    needed = _NEEDED.get(kind, ())
    return {
        field.alias or name: (field.annotation, field.is_required() or name in needed)
        for name, field in kind.model_fields.items()
        if name not in _NOT_IN_BODY
    }


def _is_object(kind):
    is_model = isinstance(kind, type) and issubclass(kind, pydantic.BaseModel)
    return is_model or typing_extensions.is_typeddict(kind)


def _values(kind, place, walked):
    """Pairs of a label and a value, the smallest first. `place` is the field that has this type."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in _WRAPPERS:
        yield from _values(arguments[0], place, walked)
    elif type(kind).__name__ == "TypeAliasType":
        yield from _values(kind.__value__, place, walked)
    elif origin in (typing.Union, types.UnionType):
        for member in sorted(arguments, key=lambda member: member is type(None)):
            yield from _values(member, place, walked)
    elif (origin or kind) in _FILES:
        yield ":file", _BASE64
    elif origin is typing.Literal or kind is bool:
        yield from ((f"={value}", value) for value in arguments or (True, False))
    elif kind in (object, typing.Any, dict):
        yield "={}", {"k": "v"}
    elif origin in (dict, collections.abc.Mapping):
        yield from ((f".k{at}", {"k": v}) for at, v in _values(arguments[1], place, walked))
    elif origin:
        yield from ((f"[]{at}", [v]) for at, v in _values(arguments[0], place, walked))
    elif kind in _SCALARS:
        yield f":{kind.__name__}", _SCALARS[kind]
    elif _is_object(kind):
        yield from _objects(kind, place, walked)
    else:
        assert issubclass(kind, enum.Enum), kind
        yield from ((f"={member.value}", member.value) for member in kind)


def _objects(kind, place, walked):
    least = _smallest(kind)
    yield f".{kind.__name__}", least
    if (place, kind) in walked:
        return
    walked.add((place, kind))
    for name, (inner, _) in _fields(kind).items():
        for label, value in _values(inner, (kind, name), walked):
            is_sent = value is not None or typing_extensions.is_typeddict(kind)
            if is_sent and (doc := least | {name: value}) != least:
                yield f".{kind.__name__}.{name}{label}", doc


@cache
def _smallest(kind):
    required = {name: inner for name, (inner, is_required) in _fields(kind).items() if is_required}
    return {name: next(_values(inner, None, set()))[1] for name, inner in required.items()}
