"""All that shared code may know about a dialect. It asks this record, and never tests a name."""

import re
from collections.abc import Callable, Iterable

from msgspec import Struct

from .._model import Doc, Edits, Failure, Headers, Listing, Upstream, UpstreamSettings
from .._model.request import Message, Request
from .._wire import sse
from .._wire.frame import Frame, Framer
from .base import Reader, StoredTurns, Writer
from .embeddings import OPENAI_EMBEDDINGS, Embeddings, Texts, Vectors
from .mender import Mender


class Endpoint(Struct, frozen=True):
    path: str  # without any `/v1`; `{model}` stands for a model that the URL names

    @property
    def takes_body(self) -> bool:
        return type(self) in (Generate, CountTokens, Embed, DescribeModel)


class Socket(Struct, frozen=True):
    """How an endpoint is spoken over WebSocket."""

    read: Callable[[Doc], Request]
    error: Callable[[int, Headers, bytes], Doc]  # the message for an HTTP error


class Generate(Endpoint, frozen=True):
    read: Callable[[Doc], Request]  # one for each path, since a path may imply the stream flag
    socket: Socket | None = None
    relays_get: bool = False
    query: str = ""  # the parameter that tells it from another with its path


class CountTokens(Endpoint, frozen=True):
    read: Callable[[Doc], Request]
    field: str  # holds the count in the response
    envelope: Doc = {}  # its other fields


class Embed(Endpoint, frozen=True):
    read: Callable[[Doc], Texts]
    write: Callable[[Texts, Vectors], Doc]


class ListModels(Endpoint, frozen=True):
    write: Callable[[list[Listing]], Doc]


class ShowModel(Endpoint, frozen=True):
    write: Callable[[Listing], Doc]


class Describe(Endpoint, frozen=True):
    """A question about the server, which only a backend of this dialect is asked."""

    # Completes what the backend said, if anything.
    write: Callable[[Doc | None, UpstreamSettings, Listing], Doc]


class DescribeModel(Describe, frozen=True):
    """The same, about the model that its body names."""


class HistoryRules(Struct, frozen=True, kw_only=True):
    pairs_results: bool = True  # every call needs its result, and every result its call
    parses_arguments: bool = False  # broken JSON in a past call is refused
    refuses_blank_text: bool = False
    refuses_unsigned_thinking: bool = False
    takes_cache_marks: bool = False
    wants_cache_key: bool = False
    seals_per_key: bool = False  # only the account that made a seal can open it
    clients_drop_reasoning: bool = False
    clients_drop_call_ids: bool = False
    has_prefills: bool = True  # a last assistant turn is one to go on with


class Fields(Struct, frozen=True, kw_only=True):
    """What the fields of a request are for, by dotted path, so that refused ones can change."""

    history: str = "messages"
    content: tuple[str, ...]  # the history, the tools and the stop sequences
    limits: tuple[str, ...]  # the output limit, by each of its names
    format: str
    effort: str
    stop: str = ""
    question: tuple[str, ...] = ()  # these ask for a search, or hold the text around a gap
    hints: tuple[str, ...] = ()  # without these, the reply is the same
    tuning: tuple[str, ...] = ()  # without these, the question is the same
    schema_key: str = "parameters"  # of a tool
    vendor_tools: tuple[str, ...] = ()  # how the types of the tools that a backend runs begin
    search_tools: tuple[str, ...] = ("web_search",)  # those of them that search the web
    beta_header: bytes = b""
    needed_betas: tuple[str, ...] = ()  # how those begin that are more than hints
    max_temperature: float = 2


class Login(Struct, frozen=True, kw_only=True):
    """A vendor's token for a person's whole account, known by how it starts or by a header."""

    prefix: bytes = b""
    header: bytes = b""
    domain: str = ""  # at which backends of other dialects take it too


class ClientDialect(Struct, frozen=True, kw_only=True):
    """A dialect as clients speak it."""

    name: str
    vendor: str = ""  # another name for it in the settings
    endpoints: tuple[Endpoint, ...]
    stream_type: bytes = sse.CONTENT_TYPE  # the content type
    writer: type[Writer]
    error_body: Callable[[Failure], Doc]
    history: HistoryRules = HistoryRules()
    stored_turns: type[StoredTurns] | None = None
    echoed_fields: tuple[str, ...] = ()  # of a request, which its reply repeats
    # On a path that it shares or does not list, its clients are known by one of these.
    path_prefix: str = ""
    version_header: tuple[bytes, bytes] | None = None  # with the value to send if they do not
    query_key: str = ""
    path_root: re.Pattern[str] | None = None  # stands before its paths; `owner` is the model's
    key_header: bytes = b"authorization"
    key_parameter: str = ""  # of the query, in which its clients may put the key instead
    own_parameters: tuple[str, ...] = ()  # of the query, which are the proxy's to choose
    account_headers: tuple[bytes, ...] = ()  # these name the account that a key belongs to
    login: Login | None = None
    implied_tag: str = ""  # a model's name means the same with and without it
    own_headers: tuple[bytes, ...] = ()  # prefixes of those that mean nothing to other dialects


class Dialect(ClientDialect, frozen=True, kw_only=True):
    """A dialect that backends speak too."""

    path: Callable[[Request], str]
    fields: Fields
    write_request: Callable[[Request, Upstream, Edits], Doc]
    # The client's own JSON with the upstream's settings applied, and the history if it changed.
    patch_request: Callable[[Request, Upstream, Edits, bool], Doc]
    # Turns on their own, if they are written the same wherever they stand.
    write_history: Callable[[list[Message], Upstream, Edits], list[Doc]] | None = None
    framer: Callable[[Edits, int], Framer] = sse.SseFramer
    mender: type[Mender]
    reader: type[Reader]
    reply_keys: tuple[str, ...] = ()  # each frame or whole reply has one of these
    unfold: Callable[[Doc], list[Frame]]
    fold: Callable[[Iterable[Doc]], Doc]
    # Which of these stop sequences it takes. The proxy watches for the rest itself.
    stops: Callable[[list[str]], list[str]] = list
    search_options: tuple[str, ...] | None = None  # those of a WebSearch that it can say, if any
    searches: bool = False  # web search is one of its tools, and not a matter of the model
    searches_alone: bool = False  # it may refuse that tool beside others
    fills_gaps: bool = False  # it can complete bare text
    embeddings: Embeddings = OPENAI_EMBEDDINGS
    models_path: str = "/models"
    next_models: Callable[[Doc], str] | None = None  # the query for a list's next page, if any
    suggested_by: Callable[[str, int | None, str], bool] | None = None  # a host, port and path
    # From the host and the path that a user gave, where its paths start, if not at `/v1`.
    completed_base: Callable[[str, str], str] | None = None
    token_prefix: bytes = b""  # of the keys that go as bearer tokens instead
    # For a cloud that serves it under other paths: by a part of the URL, a new path and body.
    hosts: dict[str, Callable[[Request, Doc], tuple[str, Doc]]] = {}
    # Its paths start at the server's root instead of `/v1`, and no other backend has them.
    rooted: bool = False
    serves_idle: bool = False  # a request for no generation still has an effect there
    cut_prompt_advice: str = ""  # if it shortens long prompts in silence
