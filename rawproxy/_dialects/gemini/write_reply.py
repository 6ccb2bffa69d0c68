"""Writes events as a Gemini stream.

Gemini clients break on comments and on `[DONE]`, and take no notice of an error in a `data:` line.
"""

from ..._model import Doc, Edits, Failure, Repair, fresh_id
from ..._model.events import (
    CallEnd,
    Citation,
    Event,
    Finish,
    Reasoning,
    ReasoningEnd,
    RefusalText,
    Searched,
    Text,
    Usage,
)
from ..._model.request import Media, Request, Seal
from ..._model.scores import Token
from ..._wire.frame import Frame
from ..._wire.json import dumps
from ..._wire.ndjson import one_line
from ..base import Writer
from ..endings import as_input
from ..requests import present
from ..words import GAP
from . import logprobs
from .errors import error_body
from .mend import END, FINISH_REASONS
from .read_request import GeminiRequest
from .signatures import KEY, packed

_CHUNK = b'{"candidates":[{"content":{"role":"model","parts":[%b]},"index":0%b}]%b,%b}'
_TIERS = {"standard": "standard", "flex": "flex", "priority": "priority", "fast": "priority"}


class GeminiWriter(Writer):
    """Writes a reply as chunks, either server-sent events or the elements of one JSON array.

    A call is written whole, at its end. Seals wait for a part that can carry them, and citations
    wait for the last chunk.
    """

    filler = b"\n\n"
    media_kinds = ("image", "audio", "video", "document")
    request: GeminiRequest

    def __init__(self, request: Request, edits: Edits) -> None:
        super().__init__(request, edits)
        self._in_array = bool(request.stream_type)
        self._separator = b"["
        self._envelope = dumps({"modelVersion": request.model, "responseId": fresh_id("")})[1:-1]
        self._template = b""  # for a text event, if nothing more has to be done with one
        if not (self._in_array or request.search or request.logprobs):
            self._template = self._chunk(b'{"text":\0}').replace(b"%", b"%%").replace(b"\0", b"%b")
        self._thought: list[str] = []
        self._gap = ""  # precedes the next reasoning
        self._sealed: list[tuple[str, Seal]] = []  # for the next call, or else the last part
        self._texts: list[str] = []
        self._citations: list[Citation] = []
        self._searches: list[Searched] = []

    def write(self, event: Event) -> bytes:
        if type(event) is Text and self._template and event.text.isascii():
            return self._template % dumps(event.text)
        tokens = self.tokens_with(event) if self.request.logprobs else []
        match event:
            case Text(text) | RefusalText(text):
                if self.request.search:
                    self._texts.append(text)
                return self._chunk(b'{"text":%b}' % dumps(text), _scored(tokens))
            case Reasoning(text):
                self._thought.append(text)
                text, self._gap = self._gap + text, ""
                shown = self.request.shows_thoughts
                return self._chunk(b'{"text":%b,"thought":true}' % dumps(text)) if shown else b""
            case ReasoningEnd(seal):
                if seal:
                    self._sealed.append(("".join(self._thought), seal))
                self._thought, self._gap = [], GAP if self._thought else self._gap
            case Media(_, media_type, data):
                return self._chunk(dumps({"inlineData": {"mimeType": media_type, "data": data}}))
            case CallEnd(cut=True):
                self.edits.drop("reply.cut_call")  # arguments must be an object
            case CallEnd(_, call_id, name, text):
                call = {"id": call_id, "name": name, "args": as_input(text)}
                return self._chunk(self._signed({"functionCall": call}))
            case Citation():
                self._citations.append(event)
            case Searched():
                self._searches.append(event)
            case Finish():
                return self._finish(event, tokens)
        return b""

    def relay(self, frame: Frame) -> bytes:
        raw = frame.raw or b""
        if frame.name == END:
            return (raw or b"]") if self._in_array else b""
        if not frame.data and frame.doc is None:
            return raw
        if self._in_array:
            if raw.lstrip().startswith(self._separator[:1]):
                self._separator = b",\r\n"
                return raw
        elif raw.startswith(b"data: {") and len(raw) - len(frame.data) <= len(b"data: \r\n\r\n"):
            if raw.isascii() or one_line(raw) == raw:
                return raw
            self.edits.repair(Repair.LINE_ENDING)
        elif raw and self.request.stream:
            self.edits.repair(Repair.EVENT_NAME if frame.name else Repair.STRAY_FRAME)
        # An array's elements are indented, and an event has to be one line.
        return self._framed(frame.payload().replace(b"\n", b"").replace(b"\r", b""))

    def keepalive(self) -> bytes:
        return self.filler

    def fail(self, failure: Failure) -> bytes:
        error = one_line(dumps(error_body(failure)))
        # Among events, the error goes without `data:` and without a blank line after it. Otherwise
        # Gemini CLI takes the stream for a whole reply.
        return self._framed(error) + b"]" if self._in_array else error + b"\n"

    def _chunk(self, part: bytes, of_candidate: bytes = b"", of_chunk: bytes = b"") -> bytes:
        return self._framed(_CHUNK % (part, of_candidate, of_chunk, self._envelope))

    def _framed(self, chunk: bytes) -> bytes:
        if not self._in_array:
            return b"data: %b\n\n" % one_line(chunk)
        separator, self._separator = self._separator, b",\r\n"
        return separator + chunk

    def _signed(self, part: Doc) -> bytes:
        sealed, self._sealed = self._sealed, []
        return dumps(part | {KEY: packed(sealed)} if sealed else part)

    def _finish(self, finish: Finish, tokens: list[Token]) -> bytes:
        ending = present(
            finishReason=FINISH_REASONS[finish.stop], groundingMetadata=self._grounding()
        )
        ending |= finish.ending
        usage = b',"usageMetadata":' + dumps(_usage(finish.usage))
        of_candidate = b"," + dumps(ending)[1:-1] + _scored(tokens)
        last = self._chunk(self._signed({"text": ""}), of_candidate, usage)
        return last + b"]" if self._in_array else last

    def _grounding(self) -> Doc | None:
        pages = [*(page for each in self._searches for page in each.sources), *self._citations]
        if not (pages or self._searches):
            return None
        titles = {page.url: page.title or page.url for page in pages}
        numbers, text = {url: n for n, url in enumerate(titles)}, "".join(self._texts)
        supports = [
            {"segment": _segment(text, cited), "groundingChunkIndices": [numbers[cited.url]]}
            for cited in self._citations
            if cited.end
        ]
        return {
            "webSearchQueries": [each.query for each in self._searches if each.query],
            "groundingChunks": [
                {"web": {"uri": url, "title": title}} for url, title in titles.items()
            ],
            "groundingSupports": supports,
        }


def _scored(tokens: list[Token]) -> bytes:
    return b"," + dumps({logprobs.KEY: logprobs.result_of(tokens)})[1:-1] if tokens else b""


def _segment(text: str, cited: Citation) -> Doc:
    if not text:
        return {"startIndex": cited.start, "endIndex": cited.end}
    start, end = (len(text[:n].encode("utf-8", "replace")) for n in (cited.start, cited.end))
    return {"startIndex": start, "endIndex": end, "text": text[cited.start : cited.end]}


def _usage(usage: Usage) -> Doc:
    return present(
        promptTokenCount=usage.input,
        candidatesTokenCount=max(usage.output - usage.reasoning, 0),
        totalTokenCount=usage.own_total,
        cachedContentTokenCount=usage.cached or None,
        thoughtsTokenCount=min(usage.reasoning, usage.output) or None,
        serviceTier=_TIERS.get(usage.tier),
    )
