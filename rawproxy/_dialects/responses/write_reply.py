"""Writes events as a Responses stream."""

import time

import msgspec

from ..._model import Doc, Edits, Failure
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
    Text,
)
from ..._model.request import Media, Request, Seal
from ..._model.scores import Scores, Token
from ..._wire import sse
from ..._wire.frame import Frame
from ..._wire.json import as_index, as_object, dumps, load_object
from ..base import Writer
from ..endings import as_input
from ..logprobs import token_entries
from ..requests import custom_input
from ..seals import wrap
from . import items
from .envelope import error_object, new_response, service_tier, usage_object
from .items import ARGUMENTS, REFUSAL, SUMMARY, TEXT, Channel
from .mend import is_numbered
from .read_request import ResponsesRequest, user_messages


class _Numbered(msgspec.Struct, gc=False):
    sequence_number: int


_decode_number = msgspec.json.Decoder(_Numbered).decode


class ResponsesWriter(Writer):
    """Writes a reply as output items, one open at a time, and keeps the final response.

    The writer owns the sequence numbers and the response id, during a relay too, because a
    keepalive may open the stream before any backend has answered.
    """

    opens_for_keepalive = True
    has_blocks = True
    media_kinds = ("image",)
    request: ResponsesRequest

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self.relays_as_is = not self.request.previous_id  # the reply must echo that id
        self.final: Doc | None = None  # the response, once it has ended well
        self.response: Doc | None = None  # the response as the stream's opening showed it
        # The prepared opening: its response, its number of events, and its bytes.
        self._opening: tuple[Doc, int, bytes] | None = None
        self._streams = request.stream
        self._is_scored = request.logprobs
        self._sequence = -1
        self._output: list[Doc] = []
        self._text_before = 0  # characters in earlier messages
        # The open item:
        self._item: Doc | None = None
        self._channel: Channel | None = None
        self._where: Doc = {}
        self._template = b""
        self._pieces: list[str] = []
        self._annotations: list[Doc] = []
        self._logprobs: list[Doc] = []

    def write(self, event: Event) -> bytes:
        if type(event) is Text and self._channel is TEXT and not self._is_scored:
            return self._delta(event.text)
        if self.response is None and type(event) is not Scores:
            return self._open() + self.write(event)
        tokens = self._tokens_for_delta(event) if self._is_scored else None
        match event:
            case Text(summary) if self.request.compacts:
                return self._compaction(summary)
            case Searched():
                return self._close() + self._search(event)
            case Media():
                closing = self._close()
                return closing + self._whole(
                    self._new_item("image_generation_call", result=event.data)
                )
            case Arguments(_, text) if self._channel is ARGUMENTS:
                return self._delta(text)
            case Reasoning(text):
                return self._enter(SUMMARY) + self._delta(text)
            case Text(text) if tokens:
                return self._enter(TEXT) + self._scored_delta(text, tokens)
            case Text(text):
                return self._enter(TEXT) + self._delta(text)
            case RefusalText(text):
                return self._enter(REFUSAL) + self._delta(text)
            case ReasoningEnd(seal):
                return self._end_reasoning(seal)
            case CallStart():
                return self._close() + self._start_call(event)
            case CallEnd():
                return self._end_call(event)
            case Citation():
                return self._enter(TEXT) + self._annotate(event)
            case Finish():
                return self._finish(event)
        return b""

    def relay(self, frame: Frame) -> bytes:
        self._opening = None  # prepared for an earlier attempt; its numbers would not fit
        if not self._streams:
            if frame.doc and (response := as_object(frame.doc.get("response"))):
                self._adopt(frame, frame.doc["type"], response)
            return b""
        if frame.doc is None:
            try:
                number = _decode_number(frame.data).sequence_number
            except (ValueError, RecursionError):
                return sse.encode_frame(frame)
            if number > self._sequence:
                self._sequence = number
                return sse.encode_frame(frame)
        doc = frame.doc = frame.doc or as_object(load_object(frame.data))
        if doc.get("type") == "response.created" and self.response is not None:
            return b""  # a keepalive opened the stream already
        if response := as_object(doc.get("response")):
            self._adopt(frame, doc["type"], response)
        if not is_numbered(doc):
            return sse.encode_frame(frame)
        given = as_index(doc.get("sequence_number"))
        self._sequence = max(self._sequence + 1, given or 0)
        if given != self._sequence:
            doc["sequence_number"], frame.raw = self._sequence, None
        return sse.encode_frame(frame)

    def keepalive(self) -> bytes:
        # Codex's idle timer ignores comments.
        if self.response is None:
            return self._open()
        return self._event({"type": "response.in_progress", "response": self.response})

    def fail(self, failure: Failure) -> bytes:
        opening = self._open() if self.response is None else b""
        ending = {"status": "failed", "error": error_object(failure), "output": self._output}
        response = new_response(self.request) | as_object(self.response) | ending
        return opening + self._event({"type": "response.failed", "response": response})

    def _adopt(self, frame: Frame, kind: str, response: Doc) -> None:
        self.response = self.response or response | {"status": "in_progress"}
        self.is_open = True
        identity = {"id": self.response["id"]}
        if self.request.previous_id:
            identity["previous_response_id"] = self.request.previous_id
        if not identity.items() <= response.items():
            response |= identity
            frame.raw = None
        if kind in items.TERMINAL:
            self.final = response

    def document(self) -> Doc | None:
        return self.final

    def _event(self, doc: Doc) -> bytes:
        if not self._streams:
            return b""  # building the unused stream would copy the text five times
        self._sequence += 1
        return sse.encode_typed({"type": doc["type"], "sequence_number": self._sequence, **doc})

    def anticipate(self) -> None:
        if self.response is None and self._opening is None:
            response, before = new_response(self.request), self._sequence
            held = {"response": msgspec.Raw(dumps(response))}
            kinds = ("response.created", "response.in_progress")
            data = b"".join([self._event({"type": kind, **held}) for kind in kinds])
            self._opening, self._sequence = (response, self._sequence - before, data), before

    def _open(self) -> bytes:
        self.anticipate()
        assert self._opening
        (self.response, events, data), self._opening = self._opening, None
        self._sequence, self.is_open = self._sequence + events, True
        return data

    def _delta(self, text: str) -> bytes:
        self._pieces.append(text)
        self._sequence += 1
        return self._template % (self._sequence, dumps(text)) if self._streams else b""

    def _tokens_for_delta(self, event: Event) -> list[Token]:
        """A text's tokens. Those that came late go to the open message, before it can close."""
        late = self.tokens_with(Text(""))
        if self._channel is TEXT:
            self._logprobs += token_entries(late, may_lack_bytes=False)
        tokens = self.tokens_with(event)
        if (late and self._channel is not TEXT) or (tokens and type(event) is not Text):
            self.edits.drop("reply.logprobs")  # a refusal has no place for them
        return tokens

    def _scored_delta(self, text: str, tokens: list[Token]) -> bytes:
        entries = token_entries(tokens, may_lack_bytes=False)
        self._pieces.append(text)
        self._logprobs += entries
        return self._event(TEXT.delta(self._where, text, entries))

    def _new_item(self, kind: str, **fields: object) -> Doc:
        item_id = items.own_item_id(kind, as_object(self.response)["id"], len(self._output))
        return {"type": kind, "id": item_id, "status": "in_progress", **fields}

    def _enter(self, channel: Channel) -> bytes:
        if self._channel is channel:
            return b""
        closing = self._close()
        if channel is SUMMARY:
            return closing + self._add(self._new_item("reasoning", summary=[]), channel)
        return closing + self._add(self._new_item("message", role="assistant", content=[]), channel)

    def _add(self, item: Doc, channel: Channel) -> bytes:
        index = len(self._output)
        self._item, self._channel = item, channel
        self._where = items.place(item, index, channel, 0)
        kind, where = f"{channel.event}.delta".encode(), dumps(self._where)[1:-1]
        tail = b',"logprobs":[]' if channel is TEXT else b""
        self._template = sse.encode(
            b'{"type":"%b","sequence_number":%%d,%b,"delta":%%b%b}' % (kind, where, tail), kind
        )
        added = self._event(
            {"type": "response.output_item.added", "output_index": index, "item": item}
        )
        if not channel.part_list:
            return added
        part = {"type": f"{channel.part_event}.added", **self._where, "part": channel.part("")}
        return added + self._event(part)

    def _close(self, status: str = "completed") -> bytes:
        item, channel, text = self._item, self._channel, "".join(self._pieces)
        if item is None or channel is None:
            return b""
        holder = channel.part(text) if channel.part_list else item
        item[channel.part_list or channel.field] = [holder] if channel.part_list else text
        item["status"] = status
        if channel is TEXT:
            holder["annotations"] = self._annotations
            holder["logprobs"], self._logprobs = self._logprobs, []
            self._text_before += len(text)
        at = {"output_index": len(self._output)}
        done = {"type": "response.output_item.done", **at, "item": item}
        events = [*items.closing_events(self._where, channel, holder), done]
        self._output.append(item)
        self._item, self._channel, self._pieces, self._annotations = None, None, [], []
        return b"".join(map(self._event, events))

    def _whole(self, item: Doc, status: str = "completed") -> bytes:
        self._output.append(item | {"status": status})
        return b"".join(
            map(self._event, items.item_events(len(self._output) - 1, self._output[-1]))
        )

    def _end_reasoning(self, seal: Seal | None) -> bytes:
        sealed = {"encrypted_content": wrap(seal)} if seal else {}
        if self._item and self._channel is SUMMARY:
            self._item |= sealed
            return self._close()
        if not sealed:
            return b""
        return self._close() + self._whole(self._new_item("reasoning", summary=[], **sealed))

    def _call_fields(self, call: CallStart | CallEnd) -> tuple[str, Doc]:
        """The kind of tool that was called, and the call's fields in the client's own terms."""
        tool = next((tool for tool in self.request.tools if tool.name == call.name), None)
        fields = {"call_id": call.id, "name": (tool and tool.own_name) or call.name}
        if tool and tool.namespace:
            fields["namespace"] = tool.namespace
        return tool.kind if tool else "function", fields

    def _start_call(self, call: CallStart) -> bytes:
        kind, fields = self._call_fields(call)
        if kind != "function":
            return b""  # this call is written at its end, when the arguments are whole
        return self._add(self._new_item("function_call", **fields, arguments=""), ARGUMENTS)

    def _end_call(self, call: CallEnd) -> bytes:
        kind, fields = self._call_fields(call)
        if kind == "function":
            return self._close("incomplete" if call.cut else "completed")
        if call.cut:
            self.edits.drop("reply.cut_call")  # cut free text would look whole, and be run
            return b""
        if kind == "custom":
            text = custom_input(call.arguments)
            return self._whole(self._new_item("custom_tool_call", **fields, input=text))
        search = {"call_id": call.id, "arguments": as_input(call.arguments)}
        return self._whole(self._new_item("tool_search_call", execution="client", **search))

    def _search(self, searched: Searched) -> bytes:
        sources = [{"type": "url", "url": source.url} for source in searched.sources]
        action = {"type": "search", "query": searched.query, "sources": sources}
        item = self._new_item("web_search_call", action=action)
        return self._whole(item, "failed" if searched.error else "completed")

    def _compaction(self, summary: str) -> bytes:
        # At /responses/compact, the output is the whole new history, with the user's messages.
        if self.request.own_path:
            for said in user_messages(self.request.source):
                self._output.append(self._new_item("message", **said) | {"status": "completed"})
        sealed = wrap(Seal("responses", {"summary": summary}))
        return self._whole(self._new_item("compaction", encrypted_content=sealed))

    def _annotate(self, citation: Citation) -> bytes:
        start, end = (max(n - self._text_before, 0) for n in (citation.start, citation.end))
        note = {"type": "url_citation", "url": citation.url, "title": citation.title}
        self._annotations.append(note | {"start_index": start, "end_index": end})
        added = {"type": "response.output_text.annotation.added", **self._where}
        position = len(self._annotations) - 1
        return self._event(
            added | {"annotation_index": position, "annotation": self._annotations[-1]}
        )

    def _finish(self, finish: Finish) -> bytes:
        reason = items.INCOMPLETE.get(finish.stop)
        status = "incomplete" if reason else "completed"
        closing = self._close(status)
        self.final = as_object(self.response) | {
            "status": status,
            "completed_at": None if reason else int(time.time()),
            "incomplete_details": {"reason": reason} if reason else None,
            "output": self._output,
            "usage": usage_object(finish.usage),
            "service_tier": service_tier(finish.usage),
            **finish.ending,
        }
        if self.request.own_path:
            kept = {key: self.final[key] for key in ("id", "created_at", "output", "usage")}
            self.final = kept | {"object": "response.compaction"}
        return closing + self._event({"type": f"response.{status}", "response": self.final})
