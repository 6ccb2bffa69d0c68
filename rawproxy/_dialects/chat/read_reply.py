"""Reads the first choice of a mended Chat stream."""

from ..._model import Doc, Edits
from ..._model.events import (
    Arguments,
    CallStart,
    Citation,
    Event,
    Reasoning,
    ReasoningEnd,
    RefusalText,
    Text,
    Usage,
)
from ..._model.request import Request, Seal
from ..._model.scores import Token
from ..._wire.json import as_count, as_object, as_objects, as_text
from ..base import Reader
from ..logprobs import read_tokens
from ..media import read_media
from ..usage import stated_cost, written_for_an_hour
from .content import is_flagged_thought, opaque_fields, reasoning_of

_TEXT_ONLY = {"role", "content"}


class ChatReader(Reader):
    """Reads choice 0 as events, including vendors' fields for reasoning, seals and sources."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._details: list[Doc] = []  # the pieces of `reasoning_details` since the last seal
        self._tagged: bool | None = None  # whether flagged thoughts are in tags as well
        self._sources: set[str] = set()
        self._unnamed: dict[int, CallStart] = {}

    def read(self, doc: Doc) -> list[Event]:
        usage = as_object(doc.get("usage"))
        if usage or "service_tier" in doc:
            self.note_usage(read_usage(usage) if usage else None, doc.get("service_tier"))
        events: list[Event] = []
        for choice in doc.get("choices", ()):
            if choice["index"] == 0:
                self._read_delta(choice["delta"], events)
                if reason := choice.get("finish_reason"):
                    self.note_ending(reason, choice, ("delta", "message", "text", "logprobs"))
                    self.stop_sequence = as_text(choice.get("stop_reason")) or None
                    self._seal_details(events)
                    events += self._unnamed.values()  # the names are as complete as they will be
                    self._unnamed.clear()
                    self._read_sources(doc, events)
            elif choice["delta"].get("content"):
                self.edits.drop("reply.second_choice")
        return self.scored(events, _tokens(doc)) if self.request.logprobs else events

    def _read_delta(self, delta: Doc, events: list[Event]) -> None:
        if delta.keys() <= _TEXT_ONLY and not self._details:
            if text := as_text(delta.get("content")):
                events.append(Text(text))
            return
        if reasoning := reasoning_of(delta):
            events.append(Reasoning(reasoning))
        self._details += as_objects(delta.get("reasoning_details"))
        text, fragments = as_text(delta.get("content")), delta.get("tool_calls") or ()
        text = text or as_text(as_object(delta.get("audio")).get("transcript"))
        if text and is_flagged_thought(delta):
            self._tagged = text.startswith("<") if self._tagged is None else self._tagged
            if not self._tagged:
                events.append(Reasoning(text))
                text = ""
        if text or fragments:
            self._seal_details(events)
        if opaque := opaque_fields(delta):
            events.append(ReasoningEnd(Seal("chat", {"message": opaque})))
        if text:
            events.append(Text(text))
        if refusal := as_text(delta.get("refusal")):
            events.append(RefusalText(refusal))
        for annotation in as_objects(delta.get("annotations")):
            if url := as_text((cited := as_object(annotation.get("url_citation"))).get("url")):
                span = as_count(cited.get("start_index")), as_count(cited.get("end_index"))
                title, quote = as_text(cited.get("title")), as_text(cited.get("content"))
                events.append(Citation(url, title, quote, *span))
        for image in as_objects(delta.get("images")):
            if url := as_text(
                as_object(image.get("image_url")).get("url") or image.get("image_url")
            ):
                events.append(read_media("image", url))
            else:
                self.edits.drop("reply.images")
        for field in ("content_parts", "executed_tools", "audio"):
            if any(as_object(delta.get(field)).values()) or as_objects(delta.get(field)):
                self.edits.drop(f"reply.{field}")
        for fragment in fragments:
            self._read_fragment(fragment, events)

    def _read_fragment(self, fragment: Doc, events: list[Event]) -> None:
        function = as_object(fragment.get("function"))
        if opaque := opaque_fields(fragment):
            events.append(ReasoningEnd(Seal("chat", {"call": opaque, "at": fragment["index"]})))
        key, arguments = fragment["index"], as_text(function.get("arguments"))
        name = as_text((function or as_object(fragment.get("custom"))).get("name"))
        if call_id := fragment.get("id"):
            self._unnamed[key] = CallStart(key, call_id, "")
        if start := self._unnamed.get(key):
            start.name += name
            names = [tool.name for tool in self.request.tools]
            # A name may come in pieces, so wait while it is only a prefix of a tool's name.
            if arguments or start.name in names or not any(n.startswith(start.name) for n in names):
                events.append(self._unnamed.pop(key))
        if arguments:
            events.append(Arguments(key, arguments))

    def _seal_details(self, events: list[Event]) -> None:
        details, self._details = self._details, []
        if any(detail.get("signature") or detail.get("data") for detail in details):
            data = {"message": {"reasoning_details": _joined(details)}}
            events.append(ReasoningEnd(Seal("chat", data)))

    def _read_sources(self, doc: Doc, events: list[Event]) -> None:
        """Search backends list their sources beside the choices."""
        urls = doc.get("citations")
        titles = {
            as_text(r.get("url")): r.get("title") for r in as_objects(doc.get("search_results"))
        }
        for url in map(as_text, urls if type(urls) is list else titles):
            if url and url not in self._sources:
                self._sources.add(url)
                events.append(Citation(url, as_text(titles.get(url))))


def _tokens(doc: Doc) -> list[Token]:
    first: Doc = next((choice for choice in doc.get("choices", ()) if choice["index"] == 0), {})
    logprobs = as_object(first.get("logprobs"))
    return read_tokens(logprobs.get("content")) + read_tokens(logprobs.get("refusal"))


def _joined(pieces: list[Doc]) -> list[Doc]:
    """Streamed `reasoning_details`, as they would stand in a whole message."""
    groups: list[list[Doc]] = []
    for piece in pieces:
        last = groups[-1][-1] if groups else {}
        same = all(piece.get(key) == last.get(key) for key in ("type", "index"))
        if groups and same and not (last.get("data") or last.get("signature")):
            groups[-1].append(piece)
        else:
            groups.append([piece])
    details = []
    for group in groups:
        detail = {key: value for piece in group for key, value in piece.items() if value != ""}
        for key in detail.keys() & {"text", "summary"}:
            detail[key] = "".join(as_text(piece.get(key)) for piece in group)
        details.append(detail)
    return details


def read_usage(usage: Doc) -> Usage:
    prompt, details = usage.get("prompt_tokens"), as_object(usage.get("prompt_tokens_details"))
    cache_names = ("cached_tokens", "prompt_cache_hit_tokens", "cache_read_input_tokens")
    output = as_count(usage.get("completion_tokens"))
    # Some vendors leave reasoning out of the completion count, but not out of the total.
    uncounted = as_count(usage.get("total_tokens")) - as_count(prompt) - output if prompt else 0
    reasoning = as_object(usage.get("completion_tokens_details")).get("reasoning_tokens")
    return Usage(
        input=as_count(prompt) or None,
        output=output + max(uncounted, 0),
        cached=max(as_count(doc.get(name)) for doc in (details, usage) for name in cache_names),
        cache_written=as_count(
            details.get("cache_write_tokens") or usage.get("cache_creation_input_tokens")
        ),
        cache_written_1h=written_for_an_hour(usage),
        reasoning=as_count(reasoning or usage.get("reasoning_tokens")) or max(uncounted, 0),
        cost=stated_cost(usage),
    )
