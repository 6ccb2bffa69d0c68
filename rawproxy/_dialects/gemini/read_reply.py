"""Reads the first candidate of a mended Gemini stream."""

from ..._model import Doc, Edits
from ..._model.events import (
    Arguments,
    CallEnd,
    CallStart,
    Citation,
    Event,
    Reasoning,
    ReasoningEnd,
    Searched,
    Stop,
    Text,
    Usage,
)
from ..._model.request import Media, Request, Seal
from ..._model.scores import Token
from ..._wire.json import as_count, as_object, as_objects, as_text, dump_text
from ..base import Reader
from ..media import labelled_media
from ..usage import read_tier
from ..words import text_in
from . import logprobs
from .arguments import PartialArguments
from .mend import is_blocked, is_finish_reason, output_tokens
from .signatures import KEY
from .spelling import camel, standard_base64

_RUN_BY_GOOGLE = ("executableCode", "codeExecutionResult", "toolCall", "toolResponse")
_CONTENT = ("content", "index", "groundingMetadata", logprobs.KEY)


class GeminiReader(Reader):
    """Reads parts as events. Each seal records which part had the signature."""

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._calls = 0
        self._streamed: PartialArguments | None = None
        self._texts: list[str] = []
        self._grounding: Doc = {}

    def read(self, doc: Doc) -> list[Event]:
        usage = as_object(doc.get("usageMetadata"))
        has_counts = "promptTokenCount" in usage or output_tokens(usage)
        # Vertex calls its tier a traffic type.
        tier = read_tier(usage.get("trafficType")) or usage.get("serviceTier")
        self.note_usage(_usage(usage) if has_counts else None, tier)
        if is_blocked(doc):
            self.stop = Stop.FILTER
        events: list[Event] = []
        tokens: list[Token] = []
        for position, candidate in enumerate(doc.get("candidates", ())):
            if as_count(candidate.get("index", position)):
                self.edits.drop("reply.second_choice")
                continue
            for part in as_object(candidate.get("content")).get("parts", ()):
                events += self._part(part)
            if self.request.logprobs:
                tokens += logprobs.read_result(candidate.get(logprobs.KEY))
            # Later frames may repeat or extend the grounding, so it is read only at the end.
            self._grounding |= as_object(candidate.get("groundingMetadata"))
            events += _recited(as_object(candidate.get("citationMetadata")))
            if is_finish_reason(reason := as_text(candidate.get("finishReason"))):
                self.note_ending(reason, candidate, _CONTENT)
            if self.reason and self._grounding:
                events += self._sources()
        return self.scored(events, tokens) if self.request.logprobs else events

    def _part(self, part: Doc) -> list[Event]:
        text, call = as_text(part.get("text")), part.get("functionCall")
        if type(call) is dict:
            # A part without a name continues the latest call.
            index = self._calls if call.get("name") else self._calls - 1
            return [*_sealed(part, call=index), *self._call(call)]
        if part.get("thought") and "text" in part:
            return [*([Reasoning(text)] if text else []), *_sealed(part, thought=True)]
        if not part.get("thought") and (media := _inline_media(part)):
            return [*(self._part({"text": text}) if text else ()), media]
        kind = next((key for key in part if not key.startswith("thought")), "text")
        text = text or ("" if kind in _RUN_BY_GOOGLE else text_in(part.get(kind)))
        if not text and "text" not in part and kind != "text":
            self.edits.drop(f"reply.{kind[:40]}")
            return []
        is_first = bool(text) and not self._texts
        if text:
            self._texts.append(text)
        if is_first:
            return [*_sealed(part, text="first"), Text(text)]
        return [*([Text(text)] if text else []), *_sealed(part, text="last")]

    def _call(self, call: Doc) -> list[Event]:
        events: list[Event] = []
        if name := as_text(call.get("name")):
            events += self._end_call()
            events.append(CallStart(self._calls, as_text(call.get("id")), name))
            self._calls, self._streamed = self._calls + 1, PartialArguments()
        if self._streamed is None:
            return events
        pieces = [self._streamed.add(partial) for partial in as_objects(call.get("partialArgs"))]
        if text := "".join(pieces) or (dump_text(call["args"]) if call.get("args") else ""):
            events.append(Arguments(self._calls - 1, text))
        return events if call.get("willContinue") else events + self._end_call()

    def _end_call(self) -> list[Event]:
        if self._streamed is None:
            return []
        rest, self._streamed = self._streamed.close(), None
        last: list[Event] = [Arguments(self._calls - 1, rest)] if rest else []
        return [*last, CallEnd(self._calls - 1)]

    def _sources(self) -> list[Event]:
        grounding, self._grounding = self._grounding, {}
        chunks = [_source(chunk) for chunk in as_objects(grounding.get("groundingChunks"))]
        text, citations = "".join(self._texts).encode("utf-8", "replace"), []
        for support in as_objects(grounding.get("groundingSupports")):
            segment, indices = (
                as_object(support.get("segment")),
                support.get("groundingChunkIndices"),
            )
            start, end = (as_count(segment.get(key)) for key in ("startIndex", "endIndex"))
            # Gemini's offsets count bytes, and a Citation's count characters.
            if self.request.search:
                start, end = (
                    len(text[:offset].decode("utf-8", "ignore")) for offset in (start, end)
                )
            if type(indices) is not list:
                continue
            for index in indices:
                if index in range(len(chunks)) and (chunk := chunks[int(index)]).url:
                    quote = as_text(segment.get("text"))
                    citations.append(Citation(chunk.url, chunk.title, quote, start, end))
        if not all(chunk.url for chunk in chunks):
            self.edits.drop("reply.document_citation")
        sources, queries = (
            [chunk for chunk in chunks if chunk.url],
            grounding.get("webSearchQueries"),
        )
        if not (self.request.search and (sources or queries)):
            return [*(citations or sources)]
        query = "; ".join(map(as_text, queries)) if type(queries) is list else ""
        return [*(citations or sources), Searched(query, sources)]


def _sealed(part: Doc, **place: object) -> list[Event]:
    signature = standard_base64(as_text(part.get(KEY)))
    return [ReasoningEnd(Seal("gemini", {"signature": signature, **place}))] if signature else []


def _inline_media(part: Doc) -> Media | None:
    blob = as_object(camel(part.get("inlineData")))
    data = standard_base64(as_text(blob.get("data")))
    if not data:
        return None
    media = labelled_media(label := as_text(blob.get("mimeType")), data)
    # Raw samples cannot be played without the rate, which only the label's parameters give.
    return Media("audio", label, data) if media.kind == "audio" and ";" in label else media


def _source(chunk: Doc) -> Citation:
    page = next(iter(as_objects([*chunk.values()])), {})
    return Citation(as_text(page.get("uri")), as_text(page.get("title")))


def _recited(metadata: Doc) -> list[Event]:
    pages = as_objects(metadata.get("citationSources") or metadata.get("citations"))
    return [
        Citation(page["uri"], as_text(page.get("title")))
        for page in pages
        if as_text(page.get("uri"))
    ]


def _usage(usage: Doc) -> Usage:
    prompt = as_count(usage.get("promptTokenCount")) + as_count(
        usage.get("toolUsePromptTokenCount")
    )
    return Usage(
        input=prompt or None,
        output=output_tokens(usage),
        cached=as_count(usage.get("cachedContentTokenCount")),
        reasoning=as_count(usage.get("thoughtsTokenCount")),
    )
