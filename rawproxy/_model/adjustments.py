"""The ways in which the proxy itself may change how a request is written.

The user's settings stay as they were configured. What a refusal or a lesson asks for is kept apart
from them, as `Adjustments`. Code that writes a request gets both, in an `Upstream`.
"""

from typing import Any, Literal, TypeVar

from msgspec import Struct, field
from msgspec.structs import asdict, replace

from .settings import Prefill, UpstreamSettings

T = TypeVar("T")
_USUAL_LIMIT = 32000
_PREFILLS: dict[str | None, Prefill] = {"flag": "prefix", "instruction": "instruction"}


class Adjustments(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Changes to how a request is written.

    A field that is None or empty changes nothing. `/status` shows the names of these fields.
    """

    # Each of these overrides the setting of the same name.
    adaptive_thinking: bool | None = None
    cache_control: bool | None = None
    images: bool | None = None
    max_output_tokens: int | None = None
    max_tokens_field: str | None = None
    reasoning_content: bool | None = None
    signatures: bool | None = None
    strict_ids: bool | None = None
    strict_roles: bool | None = None
    thinking: bool | None = None

    # New values for the request's fields, by dotted path. None removes the field.
    values: dict[str, Any] = field(default={}, name="fields")
    defaults: dict[str, Any] = {}  # values for the fields that the request lacks
    without_betas: tuple[str, ...] = ()
    stream: bool | None = None  # what to ask the backend for, whatever the client asked for
    # The output limit to send if the API requires one and the client gives none.
    usual_limit: int | None = None
    watch_stops: bool | None = None  # the proxy watches for stop sequences instead of sending them

    without_tools: tuple[str, ...] = ()  # types of the tools that a vendor runs
    tidy_tools: bool | None = None  # each tool is listed once, and its references are inlined
    plain_schemas: bool | None = None  # schemas that are not strict keep only the common keywords
    plain_tools: tuple[str, ...] = ()  # the same for the tools of these names, even if strict
    strict_tools: bool | None = None  # False asks for no tool's schema to be enforced
    longest_description: int | None = None  # the rest of a tool's description goes into its schema

    without_media: tuple[str, ...] = ()  # kinds of attachment that become notes, in every turn
    without_attachments: tuple[int, ...] = ()  # fingerprints of those that do, in earlier turns

    mended: bool | None = None  # calls and results are paired, and broken parts put right
    rebuilt: bool | None = None  # the history is written afresh, if that loses nothing
    opaque_in_words: bool | None = None  # like `rebuilt`, even if unknown blocks become plain text
    calls_apart: bool | None = None  # a turn's text and its calls go in two messages
    system_role: bool | None = None  # False moves system messages into the user's turns
    phases: bool | None = None  # the backend marks commentary, and wants those marks back
    compacts: bool | None = None  # False asks for a summary instead of the backend's compaction

    # Other ways to ask for structured output, for a forced tool, and for a prefill to be continued.
    output_by: Literal["schema", "json-mode", "instruction"] | None = None
    forcing_by: Literal["word", "instruction"] | None = None
    prefill_by: Literal["flag", "instruction"] | None = None

    budget_thinking: bool | None = None  # reasoning is asked for by a budget, not by an effort
    # Whether unsigned thinking is sent back. By default it is, but only within a dialect.
    unsigned_thinking: bool | None = None
    placeholder_signatures: bool | None = None  # for calls whose signature is lost

    def __or__(self, later: "Adjustments") -> "Adjustments":
        """Combine two sets of adjustments. Where they disagree, `later` wins."""
        stated = {name: value for name, value in asdict(later).items() if value is not None}
        # A path may lie inside an earlier one, so the later values are applied last.
        kept = {path: value for path, value in self.values.items() if path not in later.values}
        stated |= {"values": kept | later.values, "defaults": self.defaults | later.defaults}
        for name, members in asdict(self).items():
            if type(members) is tuple:
                stated[name] = tuple(dict.fromkeys(members + stated[name]))
        return replace(self, **stated)


NO_ADJUSTMENTS = Adjustments()


class Upstream(Struct, frozen=True, kw_only=True):
    """An upstream as one attempt treats it: its settings, and that attempt's adjustments.

    The other fields hold the outcome where an adjustment overrides a setting or a default. Read
    those here, and not from `settings` or `adjustments`.
    """

    settings: UpstreamSettings
    adjustments: Adjustments
    dialect: str

    adaptive_thinking: bool
    cache_control: bool | None
    compacts: bool
    images: bool
    max_output_tokens: int | None
    max_tokens_field: str | None
    mends_history: bool
    prefill: Prefill | None
    reasoning_content: bool | None
    signatures: bool
    strict_ids: bool
    strict_roles: bool
    system_role: bool
    thinking: bool
    usual_limit: int

    @classmethod
    def of(cls, settings: UpstreamSettings, changes: Adjustments = NO_ADJUSTMENTS) -> "Upstream":
        return cls(
            settings=settings,
            adjustments=changes,
            dialect=settings.dialect,
            adaptive_thinking=_first(changes.adaptive_thinking, settings.adaptive_thinking),
            cache_control=_first(changes.cache_control, settings.cache_control),
            compacts=_first(changes.compacts, True),
            images=_first(changes.images, settings.images),
            max_output_tokens=_first(changes.max_output_tokens, settings.max_output_tokens),
            max_tokens_field=_first(changes.max_tokens_field, settings.max_tokens_field),
            mends_history=settings.repair
            and _first(changes.mended, settings.mend_history == "always"),
            prefill=_PREFILLS.get(changes.prefill_by, settings.prefill),
            reasoning_content=_first(changes.reasoning_content, settings.reasoning_content),
            signatures=_first(changes.signatures, settings.signatures),
            strict_ids=_first(changes.strict_ids, settings.strict_ids),
            strict_roles=_first(changes.strict_roles, settings.strict_roles),
            system_role=_first(changes.system_role, True),
            thinking=_first(changes.thinking, settings.thinking),
            usual_limit=_first(changes.usual_limit, _USUAL_LIMIT),
        )

    def adjusted(self, further: Adjustments) -> "Upstream":
        return Upstream.of(self.settings, self.adjustments | further)


def _first(adjusted: T | None, otherwise: T) -> T:
    return otherwise if adjusted is None else adjusted
