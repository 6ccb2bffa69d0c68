"""Writes events as a Messages stream."""

from ..._model import Doc, Edits, Failure, Origin, fresh_id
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
from ..._model.request import Request
from ..._wire import sse
from ..._wire.frame import Frame
from ..._wire.json import dumps
from ..base import Writer
from ..client_errors import overflow_message, own_error
from ..seals import wrap
from .mend import STOP_REASONS
from .search import search_blocks
from .whole import block_events

_PING = sse.encode_typed({"type": "ping"})
_DELTA_START = (
    b'event: content_block_delta\ndata: {"type":"content_block_delta","index":%d,"delta":'
)
_DELTA_BY_BLOCK = {
    "text": b'{"type":"text_delta","text":%b}}\n\n',
    "thinking": b'{"type":"thinking_delta","thinking":%b}}\n\n',
    "tool_use": b'{"type":"input_json_delta","partial_json":%b}}\n\n',
}
_TIERS = {tier: {"service_tier": tier} for tier in ("standard", "priority", "batch")}
_TIERS["fast"] = {"speed": "fast"}
_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    503: "overloaded_error",
    504: "timeout_error",
    529: "overloaded_error",
}


class MessagesWriter(Writer):
    """Writes a reply as content blocks, one open at a time.

    The open block is tracked during a relay too, so that a keepalive can be an empty delta in it.
    """

    opens_for_keepalive = True
    has_blocks = True

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._opening = b""
        self._index = -1
        self._block = ""  # the type of the open block
        self._template = b""  # the byte template for a delta in that block
        self._refused = False
        self._unsent_usage: Doc = {}
        self._searches = 0

    def write(self, event: Event) -> bytes:
        if type(event) is Text and self._block == "text":
            return self._template % dumps(event.text)
        if not self.is_open:
            return self._open() + self.write(event)
        match event:
            case Arguments(_, text):
                return self._template % dumps(text)
            case Reasoning(text):
                return self._enter("thinking") + self._template % dumps(text)
            case Text(text) | RefusalText(text):
                self._refused |= type(event) is RefusalText
                return self._enter("text") + self._template % dumps(text)
            case ReasoningEnd(seal) if seal:
                return self._enter("thinking") + self._close(wrap(seal))
            case ReasoningEnd() if self._block == "thinking":
                return self._close()
            case CallStart(_, call_id, name):
                return self._start({"type": "tool_use", "id": call_id, "name": name, "input": {}})
            case CallEnd():
                return self._close()
            case Searched():
                return self._search(event)
            case Citation():
                return self._enter("text") + self._delta(_citation(event))
            case Finish():
                return self._close() + self._finish(event)
        return b""

    def relay(self, frame: Frame) -> bytes:
        doc = frame.doc
        if doc is None:
            return sse.encode_frame(frame)
        match doc["type"]:
            case "message_start" if self.is_open:
                # A keepalive opened the stream already. The counts follow in message_delta.
                self._unsent_usage = doc["message"]["usage"]
                return b""
            case "message_start":
                self.is_open = True
            case "content_block_start":
                self._index = doc["index"]
                self._note_block(doc["content_block"]["type"])
            case "content_block_stop":
                self._note_block("")
            case "message_delta" if self._unsent_usage:
                counts = {key: n for key, n in doc["usage"].items() if n is not None}
                doc["usage"], frame.raw = self._unsent_usage | counts, None
        return sse.encode_frame(frame)

    def keepalive(self) -> bytes:
        if not self.is_open:
            return self._open()
        # Claude Code gives up after ten minutes of pings alone, but empty deltas keep it waiting.
        return _PING + (self._template % b'""' if self._template else b"")

    def fail(self, failure: Failure) -> bytes:
        return sse.encode(dumps(error_body(failure)), b"error")

    def anticipate(self) -> None:
        self._opening = self._opening or self._new_opening()

    def _open(self) -> bytes:
        self.is_open = True
        return self._opening or self._new_opening()

    def _new_opening(self) -> bytes:
        estimate = self.request.estimated_tokens if self.request.stream else 0
        message: Doc = {
            "id": fresh_id("msg_"),
            "type": "message",
            "role": "assistant",
            "content": [],
            "model": self.request.model,
            "stop_reason": None,
            "stop_sequence": None,
            "usage": _usage(Usage(estimate)),
        }
        return sse.encode_typed({"type": "message_start", "message": message}) + _PING

    def _note_block(self, kind: str) -> None:
        self._block = kind
        delta = _DELTA_BY_BLOCK.get(kind)
        self._template = _DELTA_START % self._index + delta if delta else b""

    def _enter(self, kind: str) -> bytes:
        if self._block == kind:
            return b""
        unsigned = {"signature": ""} if kind == "thinking" else {}
        return self._start({"type": kind, kind: "", **unsigned})

    def _start(self, block: Doc) -> bytes:
        closing = self._close()
        self._index += 1
        self._note_block(block["type"])
        start = {"type": "content_block_start", "index": self._index, "content_block": block}
        return closing + sse.encode_typed(start)

    def _delta(self, delta: Doc) -> bytes:
        return _DELTA_START % self._index + dumps(delta) + b"}\n\n"

    def _close(self, signature: str = "") -> bytes:
        kind = self._block
        if not kind:
            return b""
        self._note_block("")
        stop = sse.encode_typed({"type": "content_block_stop", "index": self._index})
        if kind == "thinking":
            return self._delta({"type": "signature_delta", "signature": signature}) + stop
        return stop

    def _search(self, searched: Searched) -> bytes:
        closing, events = self._close(), []
        self._searches += 1
        for block in search_blocks(searched):
            self._index += 1
            events += block_events(self._index, block)
        return closing + b"".join(map(sse.encode_typed, events))

    def _finish(self, finish: Finish) -> bytes:
        reason, sequence = STOP_REASONS[finish.stop], None
        if finish.stop is Stop.END and self._refused:
            reason = "refusal"
        elif finish.stop is Stop.END and finish.stop_sequence in self.request.stop:
            reason, sequence = "stop_sequence", finish.stop_sequence
        delta = {"stop_reason": reason, "stop_sequence": sequence} | finish.ending
        usage = _usage(finish.usage)
        if self._searches:
            counts = {"web_search_requests": self._searches, "web_fetch_requests": 0}
            usage["server_tool_use"] = counts
        last = {"type": "message_delta", "delta": delta, "usage": usage}
        return sse.encode_typed(last) + sse.encode_typed({"type": "message_stop"})


def _citation(citation: Citation) -> Doc:
    location = {
        "type": "web_search_result_location",
        "url": citation.url,
        "title": citation.title,
        "cited_text": citation.quote,
        "encrypted_index": "",
    }
    return {"type": "citations_delta", "citation": location}


def _usage(usage: Usage) -> Doc:
    counts: Doc = {
        "output_tokens": usage.output,
        "cache_creation_input_tokens": usage.cache_written,
        "cache_read_input_tokens": usage.cached,
        **_TIERS.get(usage.tier, {}),
    }
    if hourly := min(usage.cache_written_1h, usage.cache_written):
        counts["cache_creation"] = {
            "ephemeral_5m_input_tokens": usage.cache_written - hourly,
            "ephemeral_1h_input_tokens": hourly,
        }
    if usage.reasoning:
        counts["output_tokens_details"] = {"thinking_tokens": usage.reasoning}
    if usage.input is None:
        return counts  # the estimate in message_start stands
    return {"input_tokens": max(usage.input - usage.cached - usage.cache_written, 0), **counts}


def error_body(failure: Failure) -> Doc:
    message = overflow_message(failure) if failure.is_overflow else failure.message
    error = own_error(failure, "messages")
    if (
        failure.body
        and error
        and failure.body.get("type") == "error"
        and message == failure.message
    ):
        return failure.body
    fallback = "api_error" if failure.status >= 500 else "invalid_request_error"
    kind = _ERROR_TYPES.get(failure.status, fallback)
    own: Doc = {"type": kind, "message": message}
    if failure.param == "thread" and failure.origin is Origin.PROXY:
        # On this code, Claude Code sends the whole conversation again.
        # https://github.com/KarpelesLab/teamclaude/pull/378
        own["details"] = {"error_code": "thread_unsupported_request"}
    return {"type": "error", "error": own}
