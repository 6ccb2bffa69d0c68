"""The record that describes a dialect. Shared code reads it instead of testing a dialect's name."""

import re
from collections.abc import Callable, Iterable

from msgspec import Struct

from .._model import Doc, Edits, Failure, Headers, Listing, Upstream, UpstreamSettings
from .._model.request import Message, Request
from .._wire import sse
from .._wire.frame import Frame, Framer
from .base import Reader, StoredTurns, Writer
from .declaration import Declaration
from .embeddings import OPENAI_EMBEDDINGS, Embeddings, Texts, Vectors
from .mender import Mender


class Endpoint(Struct, frozen=True):
    path: str  # without any `/v1`; `{model}` stands for a model that the URL names

    @property
    def takes_body(self) -> bool:
        return type(self) in (Generate, CountTokens, Embed, DescribeModel, PullModel)


class Socket(Struct, frozen=True):
    """How an endpoint is spoken over WebSocket."""

    read: Callable[[Doc], Request]
    error: Callable[[int, Headers, bytes], Doc]  # turns an HTTP error into a socket message


class Generate(Endpoint, frozen=True):
    read: Callable[[Doc], Request]  # per endpoint, since a path may imply streaming
    socket: Socket | None = None
    passes_get: bool = False  # a GET of this path is forwarded to the backend
    query: str = ""  # a query parameter that distinguishes endpoints with the same path


class CountTokens(Endpoint, frozen=True):
    read: Callable[[Doc], Request]
    field: str  # the response field that holds the count
    envelope: Doc = {}  # the response's other fields


class Embed(Endpoint, frozen=True):
    read: Callable[[Doc], Texts]
    write: Callable[[Texts, Vectors], Doc]


class ListModels(Endpoint, frozen=True):
    write: Callable[[list[Listing]], Doc]


class ShowModel(Endpoint, frozen=True):
    write: Callable[[Listing], Doc]


class Describe(Endpoint, frozen=True):
    """A question about the server. It is forwarded only to a backend of the same dialect."""

    # Builds the response from the backend's answer, which is None if there was none.
    write: Callable[[Doc | None, UpstreamSettings, Listing], Doc]


class DescribeModel(Describe, frozen=True):
    """A `Describe` about the model that the request's body names."""


class PullModel(Endpoint, frozen=True):
    """An order to download the model that the body names. Other dialects' backends need none."""

    success: Doc


class HistoryRules(Struct, frozen=True, kw_only=True):
    """What a dialect's backends demand of a history, and what its clients leave out of one."""

    pairs_results: bool = True  # every call needs its result, and every result its call
    parses_arguments: bool = False  # broken JSON in a past call is refused
    refuses_blank_text: bool = False
    may_refuse_text_with_calls: bool = False  # some servers take a message with only one of them
    refuses_unsigned_thinking: bool = False
    marked_roles: tuple[str, ...] = ()  # the roles whose parts can have a cache mark
    needs_cache_marks: bool = False  # backends cache nothing without Anthropic's form of them
    may_take_cache_control: bool = False  # some routers take Anthropic's form
    wants_cache_key: bool = False
    seals_per_key: bool = False  # only the account that made a seal can open it
    clients_drop_reasoning: bool = False
    clients_drop_call_ids: bool = False
    has_prefills: bool = True  # the model continues a final assistant message


class Fields(Struct, frozen=True, kw_only=True):
    """The role of each request field, by dotted path, which decides what a retry may change."""

    history: str = "messages"
    content: tuple[str, ...]  # the history, the tools and the stop sequences
    limits: tuple[str, ...]  # the output limit, by each of its names
    format: str
    effort: str
    stop: str = ""
    question: tuple[str, ...] = ()  # fields that ask for a web search or a fill-in-the-middle
    hints: tuple[str, ...] = ()  # fields whose removal does not affect the reply
    # Fields whose removal affects the reply, but not what is asked.
    sampling: tuple[str, ...] = ()
    reasoning: tuple[str, ...] = ()
    others: tuple[str, ...] = ()  # the API's other fields, by which a misspelt one is recognised
    requires_limit: bool = False  # clients state an output limit whether or not they want one
    stores_by_default: bool = False  # the backend keeps a conversation unless `store` is false
    schema_key: str = "parameters"  # the key of a tool's schema
    not_strict: Doc = {}  # what says so in a tool, if leaving out `strict` does not
    vendor_tools: tuple[str, ...] = ()  # type prefixes of the tools that the backend runs itself
    search_tools: tuple[str, ...] = ("web_search",)  # the vendor tools that search the web
    beta_header: bytes = b""
    needed_betas: tuple[str, ...] = ()  # prefixes of beta flags that a retry has to keep
    max_temperature: float = 2

    @property
    def tuning(self) -> tuple[str, ...]:
        return (*self.sampling, *self.reasoning)


class Login(Struct, frozen=True, kw_only=True):
    """How to recognise a token for a person's whole account: by its prefix, or by a header."""

    prefix: bytes = b""
    header: bytes = b""
    domain: str = ""  # backends in this domain may get the token whatever their dialect


class ClientDialect(Struct, frozen=True, kw_only=True):
    """A dialect as clients speak it."""

    name: str
    vendor: str = ""  # an alias for the dialect in the settings
    endpoints: tuple[Endpoint, ...]
    stream_type: bytes = sse.CONTENT_TYPE  # the content type of a streamed reply
    writer: type[Writer]
    error_body: Callable[[Failure], Doc]
    history: HistoryRules = HistoryRules()
    stored_turns: type[StoredTurns] | None = None
    echoed_fields: tuple[str, ...] = ()  # request fields that the reply repeats
    # The next three fields identify the dialect's clients on a shared or unlisted path.
    path_prefix: str = ""
    version_header: tuple[bytes, bytes] | None = None  # a header's name and default value
    query_key: str = ""
    # Matches what may precede an endpoint's path. The group `owner` is the model's publisher.
    path_root: re.Pattern[str] | None = None
    key_header: bytes = b"authorization"
    key_parameter: str = ""  # a query parameter that may carry the key instead
    own_parameters: tuple[str, ...] = ()  # query parameters that the proxy sets itself
    account_headers: tuple[bytes, ...] = ()  # headers that name a key's account
    login: Login | None = None
    implied_tag: str = ""  # a suffix of model names that may be left out, such as ":latest"
    own_headers: tuple[bytes, ...] = ()  # prefixes of headers that other dialects do not know


class Dialect(ClientDialect, frozen=True, kw_only=True):
    """A dialect that backends speak too."""

    path: Callable[[Request], str]
    settings: Declaration
    fields: Fields
    write_request: Callable[[Request, Upstream, Edits], Doc]
    # Applies the upstream's settings to the client's own JSON. The flag says that the history
    # changed and must be rewritten too.
    patch_request: Callable[[Request, Upstream, Edits, bool], Doc]
    # Writes messages alone. Set only if a message's JSON does not depend on its position.
    write_history: Callable[[list[Message], Upstream, Edits], list[Doc]] | None = None
    framer: Callable[[Edits, int], Framer] = sse.SseFramer
    mender: type[Mender]
    reader: type[Reader]
    reply_keys: tuple[str, ...] = ()  # every frame or whole reply has one of these keys
    unfold: Callable[[Doc], list[Frame]]
    fold: Callable[[Iterable[Doc]], Doc]
    # Selects the stop sequences that a backend accepts. The proxy watches for the rest itself.
    stops: Callable[[list[str]], list[str]] = list
    # The WebSearch options that the dialect can express, or None if it has no web search.
    search_options: tuple[str, ...] | None = None
    searches: bool = False  # web search is a tool, rather than a feature of certain models
    searches_alone: bool = False  # backends may refuse web search beside other tools
    forces_calls: bool = True  # backends can be made to call a tool
    names_are_identifiers: bool = False  # a tool's name must not begin with a digit
    fills_gaps: bool = False  # backends can complete raw text, as in fill-in-the-middle
    embeddings: Embeddings = OPENAI_EMBEDDINGS
    models_path: str = "/models"
    # Gives the query for the next page of a model list, or "" after the last page.
    next_models: Callable[[Doc], str] | None = None
    # Whether a URL's host, port and path suggest this dialect.
    suggested_by: Callable[[str, int | None, str], bool] | None = None
    # Completes the base path from a configured host and path, where the default is not `/v1`.
    completed_base: Callable[[str, str], str] | None = None
    token_prefix: bytes = b""  # keys with this prefix are sent as bearer tokens
    # Adapters for clouds that host the dialect under other paths. Each is keyed by a part of the
    # URL, and returns the path and body to send.
    hosts: dict[str, Callable[[Request, Doc], tuple[str, Doc]]] = {}
    # The dialect's paths start at the server's root instead of `/v1`, and are unique to it.
    rooted: bool = False
    serves_idle: bool = False  # a request that generates nothing still has an effect on the backend
    cut_prompt_advice: str = ""  # what to tell the user if backends silently truncate long prompts
