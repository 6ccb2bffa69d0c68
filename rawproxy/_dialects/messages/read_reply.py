"""Reads a mended Messages stream."""

from ..._model import Doc, Edits
from ..._model.events import (
    Arguments,
    CallEnd,
    CallStart,
    Citation,
    Event,
    Reasoning,
    ReasoningEnd,
    Text,
)
from ..._model.request import Request, Seal
from ..._wire.json import as_object, as_text, dump_text, load_object
from ..base import Reader
from ..words import text_in
from .search import read_result
from .usage import read_usage


class MessagesReader(Reader):
    """Reads blocks as events. Signatures and citations are kept until their block stops."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._blocks: dict[int, Doc] = {}
        self._citations: dict[int, list[Citation]] = {}
        self._counts: Doc = {}
        self._queries: dict[str, list[str]] = {}  # each search's input, in pieces, by its id

    def read(self, doc: Doc) -> list[Event]:
        match doc["type"]:
            case "message_start":
                self._count(doc["message"]["usage"])
            case "content_block_start":
                return self._start(doc["index"], dict(doc["content_block"]))
            case "content_block_delta":
                return self._delta(doc["index"], doc["delta"])
            case "content_block_stop":
                return self._stop(doc["index"])
            case "message_delta":
                self._count(doc["usage"])
                if reason := as_text(doc["delta"].get("stop_reason")):
                    self.note_ending(reason, doc["delta"])
                    self.stop_sequence = as_text(doc["delta"].get("stop_sequence")) or None
        return []

    def _start(self, index: int, block: Doc) -> list[Event]:
        self._blocks[index] = block
        match kind := block["type"]:
            case "text":
                return [Text(block["text"])] if block["text"] else []
            case "thinking":
                return [Reasoning(block["thinking"])] if block["thinking"] else []
            case "tool_use":
                return [CallStart(index, block["id"], block["name"])]
            case "redacted_thinking":
                return [ReasoningEnd(Seal("messages", {"data": block.get("data")}))]
            case "server_tool_use" if self.request.search and block.get("name") == "web_search":
                given = [dump_text(block["input"])] if block.get("input") else []
                self._queries[as_text(block.get("id"))] = given
                return []
            case "web_search_tool_result" if self.request.search:
                asked = load_object(
                    "".join(self._queries.pop(as_text(block.get("tool_use_id")), ()))
                )
                return [read_result(block, as_text(as_object(asked).get("query")))]
        if not _is_for_the_model(kind) and (said := text_in(block)):
            return [Text(said)]
        # Tools that the backend ran itself are not the client's to run.
        self.edits.drop(f"reply.{block['type']}")
        return []

    def _delta(self, index: int, delta: Doc) -> list[Event]:
        block = self._blocks[index]
        match delta["type"]:
            case "text_delta" if delta["text"]:
                return [Text(delta["text"])]
            case "thinking_delta" if delta["thinking"]:
                return [Reasoning(delta["thinking"])]
            case "input_json_delta" if delta["partial_json"] and block["type"] == "tool_use":
                return [Arguments(index, delta["partial_json"])]
            case "input_json_delta" if as_text(block.get("id")) in self._queries:
                self._queries[as_text(block.get("id"))].append(delta["partial_json"])
            case "signature_delta":
                block["signature"] = delta.get("signature") or block.get("signature")
            case "citations_delta":
                self._cite(index, as_object(delta.get("citation")))
            case _ if not _is_for_the_model(block["type"]) and (said := text_in(delta)):
                return [Reasoning(said) if block["type"] == "thinking" else Text(said)]
        return []

    def _cite(self, index: int, cited: Doc) -> None:
        if url := as_text(cited.get("url")):
            title, quote = as_text(cited.get("title")), as_text(cited.get("cited_text"))
            self._citations.setdefault(index, []).append(Citation(url, title, quote))
        else:
            self.edits.drop("reply.document_citation")

    def _stop(self, index: int) -> list[Event]:
        block = self._blocks.pop(index)
        if block["type"] == "thinking":
            signature = as_text(block.get("signature"))
            return [ReasoningEnd(Seal("messages", {"signature": signature}) if signature else None)]
        if block["type"] == "tool_use":
            return [CallEnd(index)]
        return list(self._citations.pop(index, ()))

    def _count(self, usage: Doc) -> None:
        self._counts |= {key: value for key, value in usage.items() if value is not None}
        self.usage = read_usage(self._counts)


def _is_for_the_model(block_type: str) -> bool:
    """Whether a block's text is meant for the model, and so is no part of the answer."""
    return "tool_" in block_type or block_type == "compaction"
