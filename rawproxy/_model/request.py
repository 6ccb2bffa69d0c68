"""A request in no dialect.

`raw` fields hold the JSON a value was read from. A writer of the same dialect reuses it, which
is how unknown fields survive the mending of a history.
"""

from typing import Any, Literal, TypeAlias

from msgspec import Struct

from .aliases import Doc

Role: TypeAlias = Literal["system", "user", "assistant"]
# The kind of Opaque part that speaks to the vendor's server, and not to the model.
BILLING_HEADER = "billing_header"


class Seal(Struct, frozen=True):
    """Opaque reasoning state (a signature, encrypted content) that only its issuer may see."""

    dialect: str
    data: Doc
    issuer: str = ""  # empty when the client holds it in its native form


class Prose(Struct, gc=False):
    text: str
    cache: Doc | None = None
    raw: Doc | None = None


class Media(Struct, gc=False):
    """An image, document, sound or film: base64 `data`, a `url`, or a backend's own `file_id`."""

    kind: Literal["image", "document", "audio", "video"]
    media_type: str = ""
    data: str = ""
    url: str = ""
    file_id: str = ""
    name: str = ""
    detail: str | None = None
    cache: Doc | None = None
    raw: Doc | None = None
    caption: str = ""  # text that came in the same part


class Thought(Struct, gc=False):
    text: str
    seal: Seal | None = None
    raw: Doc | None = None


class Call(Struct, gc=False):
    id: str
    name: str
    arguments: str
    cache: Doc | None = None
    raw: Doc | None = None


class Result(Struct, gc=False):
    """An empty `call_id` means the dialect matches results by `name`, or by order."""

    call_id: str
    parts: "list[Part]"
    error: bool = False
    name: str = ""
    cache: Doc | None = None
    raw: Doc | None = None


class Opaque(Struct, gc=False):
    """Something only the client's own dialect understands. Others get the words in `raw`."""

    kind: str
    raw: Doc | None = None


Part: TypeAlias = Prose | Media | Thought | Call | Result | Opaque


class Message(Struct, gc=False):
    """One turn, or part of one. Tool results are parts of a user message."""

    role: Role
    parts: list[Part]
    raw: Doc | None = None
    edited: bool = False  # `parts` no longer says what `raw` says


class Tool(Struct, gc=False):
    """A function to offer the backend. `kind`, `namespace` and `own_name` are the client's form."""

    name: str
    description: str = ""
    schema: Doc | None = None
    strict: bool | None = None
    cache: Doc | None = None
    kind: Literal["function", "custom", "search"] = "function"
    namespace: str = ""
    own_name: str = ""


class OutputFormat(Struct):
    """Structured output. Without a schema, any JSON object will do."""

    schema: Doc | None = None
    name: str = "response"
    strict: bool | None = None
    description: str | None = None

    @property
    def described(self) -> Doc | None:
        """The schema, for a dialect that has no other place for the description."""
        if not (self.schema and self.description):
            return self.schema
        own = self.schema.get("description")
        return self.schema | {
            "description": f"{self.description}\n\n{own}" if own else self.description
        }


class WebSearch(Struct, kw_only=True):
    """Permission for the backend to run its own web search, and the limits on it."""

    allowed_domains: list[str] = []
    blocked_domains: list[str] = []
    location: Doc = {}  # any of city, region, country and timezone
    max_uses: int | None = None
    depth: str | None = None  # how much of each page to read: low, medium or high
    live: bool = True  # False allows only pages that the vendor has cached
    forced: bool = False


class Request(Struct, kw_only=True):
    """What a client asked for, in no dialect's form.

    `source` is the client's parsed body, which is patched and sent when the backend speaks the same
    dialect. The other fields are what a writer needs to say it in any other dialect, apart from the
    plain settings that the hub copies from `source`. A dialect that needs fields of its own
    subclasses this class.
    """

    dialect: str
    form: str = ""  # the dialect whose shape the body has, if that is another
    source: Doc
    model: str
    stream: bool
    stream_type: bytes = b""  # the content type, if not its dialect's usual one
    messages: list[Message]
    tools: list[Tool] = []
    search: WebSearch | None = None
    tool_choice: Literal["auto", "none", "required"] | None = None
    forced_tool: str | None = None
    allowed: set[str] | None = None  # the only tools that may be called, if the client said
    parallel_calls: bool | None = None
    max_tokens: int | None = None
    stop: list[str] = []
    format: OutputFormat | None = None
    effort: str | None = None
    budget: int | None = None  # 0 asks for no reasoning
    logprobs: bool = False  # the reply is to have the log probability of each token
    wants_images: bool = False  # in the reply
    wants_audio: bool = False
    declines_cache: bool = False  # nothing may be cached but what the client has marked
    caches_for_long: bool = False  # marks that state no lifetime are to have the longer one
    last_mark: Any = None  # a cache mark for whichever part ends the prompt
    cache_key: str | None = None
    estimated_tokens: int = 0
    size: int = 0  # the body's size in bytes
    original: bytes | None = None  # the body, while it still says what `source` says

    # Top-level fields with no neutral form: kept within a dialect, dropped across.
    extras: Doc = {}
    # Smaller things that only the original bytes still hold.
    unread: list[str] = []
    # Fields whose loss would change the meaning, so that another dialect must refuse them.
    essential: list[str] = []
    # Where and why the body does not fit its dialect as the proxy knows it. Only a backend of that
    # dialect can judge such a request, and the other fields hold only what could be read.
    unreadable: tuple[str, str] | None = None
    # The values that could not be read, by the dotted path of their field or their list.
    skipped: dict[str, list[Any]] = {}
    # Asks for no generation: a warm-up, or an order to load the model.
    idle: bool = False
    warms_cache: bool = False  # asks a backend only to read the prompt into its cache
    # The id of an earlier turn that the proxy does not hold, though a backend may.
    continues: str | None = None
    private: bool = False  # none of its content may be kept
    rebuildable: bool = True  # its own dialect's writer can rebuild it from these fields
    awaits_results: bool = False  # a call is still running, so no result may be made up for it
    updates: Doc = {}  # settings that its history has changed since, by their paths in `source`
    mixed: bool = False  # some or all of it is in another dialect's shape
    compacts: bool = False  # asks for a summary that can stand in for its history
    # The text before and after a gap, for a model to fill with no chat template.
    gap: tuple[str, str] | None = None
    own_path: str = ""  # the path to use at a backend of its own dialect, if not the usual one

    @property
    def needs_search(self) -> bool:
        """Whether the request is pointless without web search.

        Agents offer a search beside their other tools on every turn, so an offer alone is not a
        need.
        """
        wanted = self.search if self.tool_choice != "none" else None
        return bool(wanted and (wanted.forced or not self.tools))

    @property
    def needs_thinking(self) -> bool:
        return bool(self.budget) or self.effort not in (None, "none")

    @property
    def needs_images(self) -> bool:
        return any(media.kind == "image" for media in self.attachments())

    def stand_for(self, source: Doc) -> None:
        """Become the request of `source`, having been read from only a part of it."""
        self.source = source
        self.idle = False  # the prompt may be what was skipped

    def attachments(self) -> list[Media]:
        parts = [p for message in self.messages if message.role == "user" for p in message.parts]
        parts += [inner for part in parts if type(part) is Result for inner in part.parts]
        return [part for part in parts if type(part) is Media]

    def parts(self) -> list[Part]:
        """All the parts of all the messages, including the parts inside results."""
        parts = [part for message in self.messages for part in message.parts]
        return parts + [inner for part in parts if type(part) is Result for inner in part.parts]

    def opaque_kinds(self) -> set[str]:
        return {part.kind for part in self.parts() if type(part) is Opaque} - {BILLING_HEADER}

    def calls(self) -> list[Call]:
        return [p for message in self.messages for p in message.parts if type(p) is Call]


def text_of(parts: list[Part]) -> str:
    if len(parts) == 1 and type(parts[0]) is Prose:
        return parts[0].text
    return "\n\n".join([part.text for part in parts if type(part) is Prose and part.text])
