"""Reads the turns of a generateContent request."""

import re
from itertools import groupby
from typing import Any

from msgspec import Struct

from ..._model import Doc, invalid
from ..._model.request import Call, Media, Message, Opaque, Part, Prose, Result, Role, Thought
from ..._wire.json import as_object, as_objects, dump_text
from ..media import labelled_media
from .signatures import unpacked
from .spelling import camel_in, listed, standard_base64

_ROLES: dict[str, Role] = {"model": "assistant", "assistant": "assistant", "system": "system"}
_ONLY_GOOGLE_READS = re.compile(r"(?!https?:)|\w+://[^/]*(googleapis\.com|youtu\.?be)").match
_RESULT_KEYS = ("output", "result", "content", "error")


class _Blob(Struct, rename="camel", gc=False):
    data: str
    mime_type: str = ""
    display_name: str | None = None


class _File(Struct, rename="camel", gc=False):
    file_uri: str
    mime_type: str | None = None
    display_name: str | None = None


class _Call(Struct, gc=False):
    name: str
    id: str | None = None
    args: Doc | None = None


class _Result(Struct, gc=False):
    name: str
    id: str | None = None
    response: Doc | None = None
    parts: "list[_Part] | None" = None


class _Part(Struct, rename="camel", gc=False):
    text: str | None = None
    thought: bool | None = None
    thought_signature: str | None = None
    inline_data: _Blob | None = None
    file_data: _File | None = None
    function_call: _Call | None = None
    function_response: _Result | None = None


class Content(Struct, gc=False):
    parts: list[_Part] | None = None
    role: str | None = None


def normalised(content: Any) -> Any:
    if type(content) is not dict or type(parts := listed(content.get("parts"))) is not list:
        return dict(content) if type(content) is dict else content
    return content | {"parts": list(map(_normalised_part, parts))}


def _normalised_part(part: Any) -> Any:
    if type(part) is not dict or (len(part) == 1 and "text" in part):
        return {"text": part} if type(part) is str else part
    part = camel_in(part, "inlineData", "fileData")
    if as_object(part.get("functionResponse")).get("parts"):
        return part | {"functionResponse": normalised(part["functionResponse"])}
    return part


def read_contents(contents: list[Content], raws: list[Doc]) -> list[Message]:
    messages = list(map(read_content, contents, raws))
    for position, content in enumerate(contents):
        if (content.role or "user").lower() not in (*_ROLES, "user", "function", "tool"):
            raise invalid(f"contents[{position}].role", "must be user or model")
    # SDKs keep a streamed turn as several contents. Seals that the proxy packed include their
    # reasoning text, so the turn's unsealed thoughts are duplicates.
    for _, group in groupby(messages, lambda message: message.role):
        turn = list(group)
        if any(type(p) is Thought and p.seal and p.seal.issuer for m in turn for p in m.parts):
            for message in turn:
                message.parts = [p for p in message.parts if type(p) is not Thought or p.seal]
    return messages


def read_content(content: Content, raw: Doc) -> Message:
    role = _ROLES.get((content.role or "").lower(), "user")
    parts: list[Part] = []
    for given, raw_part in zip(content.parts or (), raw.get("parts") or (), strict=True):
        part = _part(given, raw_part)
        if isinstance(part, Call | Result) and (role == "assistant") != (type(part) is Call):
            part = Opaque("misplaced", raw_part)
        elif given.thought_signature and type(part) is not Opaque:
            is_thought = type(part) is Thought
            sealed = unpacked(given.thought_signature, given.text if is_thought else None)
            parts += sealed
            if sealed and is_thought:
                continue
        if part:
            parts.append(part)
    return Message(role, parts, raw)


def _part(part: _Part, raw: Doc) -> Part | None:
    if call := part.function_call:
        return Call(call.id or "", call.name, dump_text(call.args or {}), raw=raw)
    if result := part.function_response:
        return _result(result, raw)
    if media := _media(part):
        media.raw, media.caption = raw, part.text or ""
        return media
    if part.text is not None:
        return Thought(part.text) if part.thought else Prose(part.text)
    kind = next((key for key in raw if not key.startswith("thought") and raw[key] is not None), "")
    return Opaque(kind, raw) if kind else None


def _result(result: _Result, raw: Doc) -> Result:
    response = result.response or {}
    ((key, value),) = response.items() if len(response) == 1 else [("", None)]
    text = value if key in _RESULT_KEYS and type(value) is str else dump_text(response)
    attached = map(_part, result.parts or (), as_objects(raw["functionResponse"].get("parts")))
    parts: list[Part] = [
        Prose(text),
        *(p for p in attached if isinstance(p, Prose | Media | Opaque)),
    ]
    return Result(result.id or "", parts, key == "error" and bool(value), result.name, raw=raw)


def _media(part: _Part) -> Media | None:
    if (source := part.inline_data or part.file_data) is None:
        return None
    data = standard_base64(source.data) if isinstance(source, _Blob) else ""
    media = labelled_media(source.mime_type or "", data, source.display_name or "")
    if isinstance(source, _File) and _ONLY_GOOGLE_READS(source.file_uri):
        media.file_id = source.file_uri
    elif isinstance(source, _File):
        media.url = source.file_uri
    return media
