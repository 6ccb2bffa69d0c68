"""Writes events as Chat Completions chunks."""

import time

from ..._model import Doc, Edits, Failure, fresh_id
from ..._model.events import (
    Arguments,
    CallEnd,
    CallStart,
    Citation,
    Event,
    Finish,
    Reasoning,
    ReasoningEnd,
    RefusalText,
    Searched,
    Stop,
    Text,
    Usage,
)
from ..._model.request import Media, Request
from ..._model.scores import Scores, Token
from ..._wire import sse
from ..._wire.frame import DONE, Frame
from ..._wire.json import as_object, dumps
from ..base import Writer
from ..client_errors import openai_error_body
from ..logprobs import token_entries
from ..media import media_url
from ..requests import custom_input, present
from ..search import unlisted
from ..usage import OPENAI_TIERS
from ..words import GAP
from .audio import FORMATS, AudioWriter
from .mend import CHUNK


class ChatWriter(Writer):
    """Writes a reply as the chunks of one choice. Citations are kept for the last chunk."""

    media_kinds: tuple[str, ...] = ("image",)

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._start = b""  # the bytes of every chunk before its choices; set when the reply opens
        self._calls = self._images = 0
        self._gap: str | None = None  # precedes the next reasoning; None before the first
        self._in_custom_call = False
        self._legacy = bool(request.source.get("functions"))
        self._citations: list[Citation] = []
        self._sources: list[Citation] = []
        self._is_scored = request.logprobs
        self._audio: AudioWriter | None = None
        if (asked := as_object(request.source.get("audio")).get("format")) in FORMATS:
            self._audio, self.media_kinds = AudioWriter(asked), ("image", "audio")

    def write(self, event: Event) -> bytes:
        if not self._start and type(event) is not Scores:
            return self._open() + self.write(event)
        if type(event) is Text and not self._is_scored:
            return self._delta(b'{"content":%b}' % dumps(event.text))
        tokens = self.tokens_with(event) if self._is_scored else []
        match event:
            case Text(text):
                return self._said("content", text, tokens)
            case Reasoning(text):
                text, self._gap = (self._gap or "") + text, ""
                return self._delta(b'{"reasoning_content":%b}' % dumps(text))
            case ReasoningEnd() if self._gap is not None:
                self._gap = GAP
            case Arguments(_, text) if not self._in_custom_call:
                return self._fragment({"function": {"arguments": text}})
            case RefusalText(text):
                return self._said("refusal", text, tokens)
            case CallStart():
                return self._start_call(event)
            case Media("audio") if self._audio:
                return self._sound(self._audio.add(event, self.edits))
            case Media():  # in OpenRouter's form, since OpenAI has none for an image in a reply
                image = {"type": "image_url", "image_url": {"url": media_url(event)}}
                self._images += 1
                return self._delta(dumps({"images": [image | {"index": self._images - 1}]}))
            case CallEnd(cut=True) if self._in_custom_call:
                self.edits.drop("reply.cut_call")  # truncated free text would look complete
            case CallEnd() if self._in_custom_call:
                kind, field = self._call_form()
                return self._fragment({kind: {field: custom_input(event.arguments)}})
            case Searched(_, sources):
                self._sources += sources
            case Citation():
                self._citations.append(event)
            case Finish():
                sound = self._sound(self._audio.end(self.edits)) if self._audio else b""
                return sound + self._finish(event, tokens)
        return b""

    def relay(self, frame: Frame) -> bytes:
        return frame.raw or sse.encode_frame(frame)

    def keepalive(self) -> bytes:
        return self.filler

    def fail(self, failure: Failure) -> bytes:
        return sse.encode(dumps(openai_error_body(failure, "chat")))

    def _open(self) -> bytes:
        envelope = {"id": fresh_id("chatcmpl-"), "object": CHUNK, "created": int(time.time())}
        self._start = b"data: " + dumps({**envelope, "model": self.request.model})[:-1]
        return self._delta(b'{"role":"assistant"}')

    def _delta(self, delta: bytes) -> bytes:
        template = (
            b'%b,"choices":[{"index":0,"delta":%b,"logprobs":null,"finish_reason":null}]}\n\n'
        )
        return template % (self._start, delta)

    def _said(self, field: str, text: str, tokens: list[Token]) -> bytes:
        choice = {"index": 0, "delta": {field: text}, "logprobs": _logprobs(field, tokens)}
        return self._chunk([choice | {"finish_reason": None}])

    def _sound(self, pieces: list[Doc]) -> bytes:
        return b"".join([self._delta(dumps({"audio": piece})) for piece in pieces])

    def _chunk(self, choices: list[Doc], **fields: object) -> bytes:
        return b"%b,%b\n\n" % (self._start, dumps({"choices": choices, **fields})[1:])

    def _start_call(self, call: CallStart) -> bytes:
        self._calls += 1
        tools = self.request.tools
        self._in_custom_call = any(t.kind == "custom" and t.name == call.name for t in tools)
        kind, field = self._call_form()
        if self._legacy and self._calls > 1:
            self.edits.drop("reply.parallel_call")
        return self._fragment({"id": call.id, "type": kind, kind: {"name": call.name, field: ""}})

    def _call_form(self) -> tuple[str, str]:
        """The call's type and input field. Clients with mixed bodies read only functions."""
        is_custom = self._in_custom_call and not self.request.mixed
        return ("custom", "input") if is_custom else ("function", "arguments")

    def _fragment(self, fragment: Doc) -> bytes:
        if not self._legacy:
            return self._delta(dumps({"tool_calls": [{"index": self._calls - 1, **fragment}]}))
        if self._calls > 1:
            return b""
        return self._delta(dumps({"function_call": fragment.get("function")}))

    def _finish(self, finish: Finish, tokens: list[Token]) -> bytes:
        legacy = self._legacy and finish.stop is Stop.TOOL_CALLS
        reason = "function_call" if legacy else finish.stop.value
        # Annotations go in one chunk, since the openai SDK cannot join lists from several chunks.
        notes = list(map(_annotation, self._citations + unlisted(self._sources, self._citations)))
        delta = {"annotations": notes} if notes else {}
        logprobs = _logprobs("content", tokens)
        choice = {"index": 0, "delta": delta, "logprobs": logprobs, "finish_reason": reason}
        tier = present(service_tier=OPENAI_TIERS.get(finish.usage.tier))
        choices, usage = [choice | finish.ending], _usage(finish.usage)
        if as_object(self.request.source.get("stream_options")).get("include_usage"):
            last = self._chunk(choices, **tier) + self._chunk([], usage=usage, **tier)
        else:
            last = self._chunk(choices, usage=usage, **tier)
        return last + sse.encode(DONE)


def _logprobs(field: str, tokens: list[Token]) -> Doc | None:
    return {"content": None, "refusal": None, field: token_entries(tokens)} if tokens else None


def _annotation(citation: Citation) -> Doc:
    span = {"start_index": citation.start, "end_index": citation.end}
    cited = {"url": citation.url, "title": citation.title, **span}
    return {"type": "url_citation", "url_citation": cited}


def _usage(usage: Usage) -> Doc:
    details = {"cached_tokens": usage.cached}
    if usage.cache_written:
        details["cache_write_tokens"] = usage.cache_written
    return {
        "prompt_tokens": usage.input or 0,
        "completion_tokens": usage.output,
        "total_tokens": usage.own_total,
        "prompt_tokens_details": details,
        "completion_tokens_details": {"reasoning_tokens": usage.reasoning},
    }
