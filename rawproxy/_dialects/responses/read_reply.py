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
    Searched,
    Stop,
    Text,
    Usage,
)
from ..._model.request import Request, Seal
from ..._model.scores import Token
from ..._wire.json import as_count, as_object, as_objects, as_text, dump_text, load_object
from ..base import Reader
from ..logprobs import read_tokens
from ..media import read_media
from ..usage import stated_cost
from ..words import GAP, text_in
from .items import ARGUMENTS, DELTAS, INPUT, REFUSAL, TERMINAL, TEXT, Channel, is_commentary, texts


class ResponsesReader(Reader):
    """Reads output items as events: text from the deltas, and the rest from finished items."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._started_calls: set[int] = set()
        self._reasoning_channel: dict[int, Channel] = {}
        self._commentary: set[int] = set()
        self._last_message: int | None = None
        self._last_thought = (-1, 0)  # the item and part indexes of the latest reasoning
        self._text_size = 0
        self._scored_items: set[int] = set()  # those whose deltas had log probabilities

    def read(self, doc: Doc) -> list[Event]:
        events = self._events(doc)
        return self.scored(events, self._tokens(doc)) if self.request.logprobs else events

    def _tokens(self, doc: Doc) -> list[Token]:
        """The tokens of a text delta, or those of a finished message whose deltas had none."""
        if DELTAS.get(doc["type"]) is TEXT and (tokens := read_tokens(doc.get("logprobs"))):
            self._scored_items.add(doc["output_index"])
            return tokens
        if doc["type"] != "response.output_item.done" or not as_object(doc.get("item")):
            return []
        if (index := doc["output_index"]) in self._scored_items or index in self._commentary:
            return []
        parts = [part for channel, _, part in texts(doc["item"]) if channel is TEXT]
        return [token for part in parts for token in read_tokens(part.get("logprobs"))]

    def _events(self, doc: Doc) -> list[Event]:
        kind, item = doc["type"], as_object(doc.get("item"))
        if channel := DELTAS.get(kind):
            return self._delta(channel, doc) if doc["delta"] else []
        if item.get("phase"):
            self.habits = ("phases",)
            if is_commentary(item, self.request):
                self._commentary.add(doc.get("output_index", 0))
        if kind == "response.output_item.added" and item.get("type") == "function_call":
            return self._start_call(doc["output_index"], item) if item.get("name") else []
        if kind == "response.output_item.done" and item:
            return self._done(doc["output_index"], item)
        if kind in TERMINAL:
            self._end(doc["response"])
        return []

    def _delta(self, channel: Channel, doc: Doc) -> list[Event]:
        """Read a delta. The first of each part is never skimmed, so separators are added here."""
        index, text = doc["output_index"], doc["delta"]
        if channel is TEXT:
            return [Reasoning(text) if index in self._commentary else self._text(index, text)]
        if channel is REFUSAL:
            return [RefusalText(text)]
        if channel is ARGUMENTS:
            return [Arguments(index, text)] if index in self._started_calls else []
        # An item may hold both its reasoning and a summary of it. The first to come counts.
        if channel is not INPUT and self._reasoning_channel.setdefault(index, channel) is channel:
            last, here = self._last_thought, (index, doc[channel.index_key])
            self._last_thought = here
            return [Reasoning(GAP + text if last[0] == index and last != here else text)]
        return []

    def _text(self, index: int, text: str) -> Text:
        gap = "" if self._last_message in (None, index) else GAP
        self._last_message = index
        self._text_size += len(gap)
        return Text(gap + text)

    def _start_call(self, index: int, item: Doc) -> list[Event]:
        self._started_calls.add(index)
        return [CallStart(index, as_text(item.get("call_id")), as_text(item.get("name")))]

    def _done(self, index: int, item: Doc) -> list[Event]:
        match item["type"]:
            case "message":
                return [ReasoningEnd()] if index in self._commentary else self._citations(item)
            case "reasoning":
                state = {key: item.get(key) for key in ("id", "encrypted_content")}
                return [ReasoningEnd(Seal("responses", state) if all(state.values()) else None)]
            case "function_call" if index in self._started_calls:
                return [CallEnd(index, arguments=item["arguments"])]
            case "function_call" | "custom_tool_call" if self._is_for_client(item):
                arguments = as_text(item.get("arguments"))
                if item["type"] != "function_call":
                    arguments = dump_text({"input": item.get("input")})
                    # Cut free text would look complete, so its JSON wrapper is left unclosed.
                    arguments = arguments[:-2] if item.get("status") == "incomplete" else arguments
                return [*self._start_call(index, item), Arguments(index, arguments), CallEnd(index)]
            case "web_search_call" if self.request.search:
                return [_searched(item)]
            case "image_generation_call" if data := as_text(item.get("result")):
                return [read_media("image", data)]
            case "compaction" | "compaction_summary" if self.request.compacts:
                self.compacted = True
                return []
            case kind if "_call" not in kind and (said := text_in(item)):
                return [self._text(index, said)]
        # Tools that the backend ran itself, or that this client never offered.
        self.edits.drop(f"reply.{item['type']}")
        return []

    def _is_for_client(self, call: Doc) -> bool:
        """Whether the client is to run a call. Some backends report searches as custom calls."""
        offered = [tool.name for tool in self.request.tools]
        return call["type"] == "function_call" or call.get("name") in offered

    def _citations(self, item: Doc) -> list[Event]:
        citations: list[Event] = []
        for _, _, part in texts(item):
            for note in as_objects(part.get("annotations")):
                if url := as_text(note.get("url")):
                    span = [as_count(note.get(key)) for key in ("start_index", "end_index")]
                    shift = self._text_size if any(span) else 0
                    start, end = (offset + shift for offset in span)
                    citations.append(Citation(url, as_text(note.get("title")), "", start, end))
                else:
                    self.edits.drop("reply.file_citation")
            self._text_size += len(as_text(part.get("text")))
        return citations

    def _end(self, response: Doc) -> None:
        status, details = response["status"], response.get("incomplete_details")
        reason = as_text(as_object(details).get("reason"))
        # These statuses are no finish reasons, so there is nothing in them to carry.
        word = "" if status in ("incomplete", "queued", "in_progress") else status
        self.note_ending(reason or word, {"status": status, "incomplete_details": details})
        if status != "incomplete":
            self.stop = Stop.END
        elif self.stop is not Stop.FILTER:
            self.stop = Stop.LENGTH
        usage = as_object(response.get("usage"))
        self.note_usage(_usage(usage) if usage else None, response.get("service_tier"))


def _usage(usage: Doc) -> Usage:
    cache = as_object(usage.get("input_tokens_details"))
    lifetimes = as_object(cache.get("cache_write_tokens_details"))
    return Usage(
        input=as_count(usage["input_tokens"]),
        output=as_count(usage["output_tokens"]),
        cached=as_count(cache.get("cached_tokens")),
        cache_written=as_count(cache.get("cache_write_tokens")),
        cache_written_12h=as_count(lifetimes.get("ttl_12h_tokens")),
        reasoning=as_count(as_object(usage.get("output_tokens_details")).get("reasoning_tokens")),
        cost=stated_cost(usage),
    )


def _searched(item: Doc) -> Searched:
    action = as_object(item.get("action") or load_object(as_text(item.get("arguments"))))
    pages = [*as_objects(item.get("results")), *as_objects(action.get("sources")), action]
    titles: dict[str, str] = {}
    for page in pages:
        titles.setdefault(as_text(page.get("url")), as_text(page.get("title")))
    queries = action.get("queries")
    query = action.get("query") or ("; ".join(map(str, queries)) if type(queries) is list else "")
    sources = [Citation(url, title) for url, title in titles.items() if url]
    error = "failed" if item.get("status") == "failed" else ""
    return Searched(as_text(query or action.get("url")), sources, error)
