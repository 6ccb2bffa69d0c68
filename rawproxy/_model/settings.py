"""Everything that a user can configure. The proxy never changes these; see `adjustments.py`.

Flags, the file and `Config.for_upstream` all end here. docs/configuration.md explains the keys.
"""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

Count = Annotated[int, Meta(gt=0)]
Seconds = Annotated[float, Meta(gt=0, le=1e9)]
Dollars = Annotated[float, Meta(ge=0, le=1e9)]
Need = Literal["images", "web_search", "thinking"]
Prefill = Literal["prefix", "partial", "continue", "instruction"]
MIB = 1024 * 1024


class _Section(Struct, frozen=True, forbid_unknown_fields=True):
    def __repr__(self) -> str:
        # Keys, headers and URLs can all hold secrets.
        return f"<{type(self).__name__}>"


class KeyEntry(_Section, frozen=True):
    key: str = ""
    balance: float = 0
    command: tuple[str, ...] = ()  # a command that prints the key
    seconds: Seconds = 3000  # how long a key from that command lasts


class Price(_Section, frozen=True):
    """In dollars for a million tokens."""

    input: Dollars
    output: Dollars
    cached: Dollars | None = None
    cache_written: Dollars | None = None
    cache_written_1h: Dollars | None = None
    cache_written_12h: Dollars | None = None
    # For each service tier, the factor by which it multiplies all of these.
    tiers: dict[str, Annotated[float, Meta(ge=0, le=1000)]] = {}


class UpstreamSettings(_Section, frozen=True):
    """One `[upstreams.NAME]` table: how to reach a backend, and what it accepts."""

    url: str = ""
    dialect: str = ""
    provider: str = ""
    keys: tuple[KeyEntry, ...] = ()
    key_choice: Literal["least-recent", "highest-balance"] = "least-recent"
    auth_header: str | None = None
    headers: dict[str, str] = {}
    ca_file: str | None = None
    proxies: tuple[str, ...] | None = None
    first_token_seconds: Seconds | None = None
    warm_connections: Annotated[int, Meta(ge=0, le=64)] = 1

    repair: bool = True
    on_cut: Literal["error", "finish"] = "error"
    on_refusal: Literal["adjust", "harmless", "error"] = "adjust"
    mend_history: Literal["when-refused", "always"] = "when-refused"
    tools: Literal["native", "recover", "emulate"] = "native"
    translate: bool = False

    drop: tuple[str, ...] = ()
    set: dict[str, Any] = {}
    max_output_tokens: Count | None = None
    max_tokens_field: Literal["max_tokens", "max_completion_tokens"] | None = None
    num_ctx: Count | None = None
    context_tokens: Count | None = None
    web_search: bool | None = None
    search_tool: dict[str, Any] = {}
    strict_schema: bool = False
    strict_roles: bool = False
    strict_ids: bool = False
    images: bool = True
    cache_control: bool | None = None
    cache_breakpoints: bool | None = None
    billing_header: bool = True
    thinking: bool = True
    adaptive_thinking: bool = False
    starts_in_reasoning: bool = False
    signatures: bool = True
    reasoning_content: bool | None = None
    prefill: Prefill | None = None
    stores_responses: bool = True
    prices: dict[str, Price] = {}


class Destination(_Section, frozen=True):
    upstream: str
    model: str = "{model}"
    context_tokens: Count | None = None
    on_overflow: bool = False


class Route(_Section, frozen=True):
    to: Annotated[tuple[Destination, ...], Meta(min_length=1)]
    match: tuple[str, ...] = ("*",)
    needs: tuple[Need, ...] = ()
    min_tokens: Count | None = None
    hedge_seconds: Seconds | None = None

    @property
    def is_conditional(self) -> bool:
        return bool(self.needs or self.min_tokens)


class ServerSettings(_Section, frozen=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] | None = None
    unix_socket: str | None = None
    client_keys: tuple[str, ...] = ()
    allow_anonymous: bool = False
    allowed_origins: tuple[str, ...] = ()
    allowed_hosts: tuple[str, ...] = ()
    keepalive: Annotated[float, Meta(ge=0, le=1e9)] = 5
    strict_http: bool = False
    state: str = "memory"
    record: str | None = None
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"


class ClientSettings(_Section, frozen=True):
    key: str
    models: tuple[str, ...] = ("*",)
    paths: tuple[str, ...] = ()
    admin: bool = False
    requests_per_minute: Count | None = None
    tokens_per_day: Count | None = None
    concurrent: Count | None = None


class Limits(_Section, frozen=True):
    head_bytes: Count = 64 * 1024
    body_bytes: Count = 64 * MIB
    memory_bytes: Count = 256 * MIB
    json_values: Count = 1_000_000
    frame_bytes: Count = 32 * MIB
    connections: Count = 4096
    store_bytes: Count = 64 * MIB
    reuse_bytes: Annotated[int, Meta(ge=0)] = 16 * MIB
    head_seconds: Seconds = 30
    body_seconds: Seconds = 60
    client_idle_seconds: Seconds = 120
    send_seconds: Seconds = 60
    connect_seconds: Seconds = 10
    silence_seconds: Seconds = 600
    drain_seconds: Seconds = 30
    store_seconds: Seconds = 6 * 3600


class Settings(_Section, frozen=True):
    upstreams: dict[str, UpstreamSettings]
    routes: tuple[Route, ...] = ()
    server: ServerSettings = ServerSettings()
    limits: Limits = Limits()
    clients: dict[str, ClientSettings] = {}

    @property
    def has_client_keys(self) -> bool:
        return bool(self.server.client_keys or self.clients)
