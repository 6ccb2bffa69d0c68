"""Reads a mended Responses stream."""

from ..._model import Doc, Edits
from ..._model.events import (
    Arguments,
    CallEnd,
    CallStart,
    Citation,
    Event,
    Reasoning,
    ReasoningEnd,
    RefusalText,
    Stop,
    Text,
    Usage,
)
from ..._model.request import Request, Seal
from ..._wire.json import as_count, as_object, as_objects, as_text, dump_text
from ..base import Reader
from .items import ARGUMENTS, DELTAS, INPUT, REFUSAL, TERMINAL, TEXT, Channel, texts


class ResponsesReader(Reader):
    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._started_calls: set[int] = set()
        self._reasoning_channel: dict[int, Channel] = {}
        self._text_size = 0

    def read(self, doc: Doc) -> list[Event]:
        kind, item = doc["type"], as_object(doc.get("item"))
        if channel := DELTAS.get(kind):
            return self._delta(channel, doc["output_index"], doc["delta"]) if doc["delta"] else []
        if kind == "response.output_item.added" and item.get("type") == "function_call":
            return self._start_call(doc["output_index"], item) if item.get("name") else []
        if kind == "response.output_item.done" and item:
            return self._done(doc["output_index"], item)
        if kind in TERMINAL:
            self._end(doc["response"])
        return []

    def _delta(self, channel: Channel, index: int, text: str) -> list[Event]:
        if channel is TEXT:
            return [Text(text)]
        if channel is REFUSAL:
            return [RefusalText(text)]
        if channel is ARGUMENTS:
            return [Arguments(index, text)] if index in self._started_calls else []
        # An item may hold both its reasoning and a summary of it. The first to come counts.
        if channel is not INPUT and self._reasoning_channel.setdefault(index, channel) is channel:
            return [Reasoning(text)]
        return []

    def _start_call(self, index: int, item: Doc) -> list[Event]:
        self._started_calls.add(index)
        return [CallStart(index, as_text(item.get("call_id")), as_text(item.get("name")))]

    def _done(self, index: int, item: Doc) -> list[Event]:
        match item["type"]:
            case "message":
                return self._citations(item)
            case "reasoning":
                state = {key: item.get(key) for key in ("id", "encrypted_content")}
                return [ReasoningEnd(Seal("responses", state) if all(state.values()) else None)]
            case "function_call" if index in self._started_calls:
                return [CallEnd(index)]
            case "function_call" | "custom_tool_call" if self._is_for_client(item):
                arguments = as_text(item.get("arguments")) or dump_text(
                    {"input": item.get("input")}
                )
                return [*self._start_call(index, item), Arguments(index, arguments), CallEnd(index)]
        # Tools that the backend ran itself, or that this client never offered.
        self.edits.drop(f"reply.{item['type']}")
        return []

    def _is_for_client(self, call: Doc) -> bool:
        """Some backends report their own searches as custom calls."""
        offered = [tool.name for tool in self.request.tools]
        return call["type"] == "function_call" or call.get("name") in offered

    def _citations(self, item: Doc) -> list[Event]:
        citations: list[Event] = []
        for _, _, part in texts(item):
            for note in as_objects(part.get("annotations")):
                if url := as_text(note.get("url")):
                    span = [as_count(note.get(key)) for key in ("start_index", "end_index")]
                    start, end = (offset + self._text_size * any(span) for offset in span)
                    citations.append(Citation(url, as_text(note.get("title")), "", start, end))
                else:
                    self.edits.drop("reply.file_citation")
            self._text_size += len(as_text(part.get("text")))
        return citations

    def _end(self, response: Doc) -> None:
        if response["status"] == "incomplete":
            reason = as_object(response.get("incomplete_details")).get("reason")
            self.stop = Stop.FILTER if reason == "content_filter" else Stop.LENGTH
        if usage := as_object(response.get("usage")):
            cache = as_object(usage.get("input_tokens_details"))
            thought = as_object(usage.get("output_tokens_details")).get("reasoning_tokens")
            self.usage = Usage(
                input=as_count(usage["input_tokens"]),
                output=as_count(usage["output_tokens"]),
                cached=as_count(cache.get("cached_tokens")),
                cache_written=as_count(cache.get("cache_write_tokens")),
                reasoning=as_count(thought),
            )
