"""Pieces that the dialects' request readers and writers share."""

import re
from collections.abc import Callable, Collection, Iterable
from itertools import takewhile
from typing import Any, TypeVar
from urllib.parse import quote

import msgspec
from msgspec.structs import replace

from .._model import Doc, Edits, Upstream, digest, invalid
from .._model.request import (
    Media,
    Message,
    Opaque,
    OutputFormat,
    Part,
    Prose,
    Request,
    Result,
    Tool,
    text_of,
)
from .._wire.json import as_object, as_objects, as_text, dumps, load_object
from .words import said_in

Shape = TypeVar("Shape")

ROLES = ("system", "developer", "user", "assistant", "tool")
TEXT_PARTS = ("text", "input_text", "output_text", "refusal")  # in either of OpenAI's APIs
SAMPLING = ("temperature", "top_p", "top_k", "seed", "presence_penalty", "frequency_penalty")
OPENAI_HINTS: tuple[str, ...] = ("user", "metadata", "safety_identifier", "stream_options")
OPENAI_HINTS += ("prompt_cache_key", "prompt_cache_retention", "prompt_cache_options")
OPENAI_ACCOUNT = (b"openai-organization", b"openai-project")
EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")
JSON_ONLY = "Answer with one JSON object and nothing else."
_BUDGETS = {"minimal": 1024, "low": 2048, "medium": 8192, "high": 16384, "xhigh": 32000}
_LEGAL_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}").fullmatch
_AT_PATH = re.compile(r"(.*?)(?: - at `\$\.?(.*)`)?", re.DOTALL)
_MISSING = re.compile(r"Object missing required field `(.*)`")


def check(value: Any, shape: type[Shape]) -> Shape:
    """Read `value` as `shape`, or refuse the request and name the field at fault."""
    try:
        return msgspec.convert(value, shape)
    except msgspec.ValidationError as error:
        match = _AT_PATH.fullmatch(str(error))
        assert match
        problem, place = match[1], match[2] or ""
        if missing := _MISSING.fullmatch(problem):
            problem, place = "Field required", f"{place}.{missing[1]}"
        place = place.replace("..", ".").replace(".[", "[").strip(".")
        raise invalid(place, problem) from None


def extras(doc: Doc, known: Collection[str]) -> Doc:
    return {key: value for key, value in doc.items() if key not in known and value is not None}


def unknown_roles(messages: Iterable[Any], known: Collection[str]) -> list[str]:
    """The paths of roles that only some model's own template knows."""
    return [f"messages[{i}].role" for i, each in enumerate(messages) if each.role not in known]


def words_elsewhere(message: Doc, known: Collection[str]) -> Opaque | None:
    """For a message without content: any field of another API that holds its words instead."""
    if message.get("tool_calls") or message.get("function_call"):
        return None  # it has said its piece, so the rest is bookkeeping
    found = {key: value for key, value in extras(message, known).items() if said_in(value)}
    return Opaque("message", found) if found else None


def read_sampling(doc: Doc) -> dict[str, float]:
    return {name: doc[name] for name in SAMPLING if doc.get(name) is not None}


def read_format(kind: Any, details: Doc) -> OutputFormat | None:
    """OpenAI's output format. Chat nests the `details`; Responses puts them beside the type."""
    if kind == "json_schema":
        return OutputFormat(
            as_object(details.get("schema")) or None,
            as_text(details.get("name")) or "response",
            details.get("strict"),
            as_text(details.get("description")) or None,
        )
    return OutputFormat() if kind == "json_object" else None


def read_tool_choice(choice: Any, request: Request, name_of: Callable[[Doc], str]) -> None:
    """OpenAI's tool choice. Chat nests the allowed tools; Responses puts them beside the type."""
    if type(choice) is dict:
        if choice.get("allowed_tools") or choice.get("type") == "allowed_tools":
            allowed = as_object(choice.get("allowed_tools")) or choice
            names = request.allowed = set(map(name_of, as_objects(allowed.get("tools"))))
            request.tools = [tool for tool in request.tools if tool.name in names]
            choice = as_text(allowed.get("mode"))
        else:
            request.forced_tool, choice = name_of(choice) or None, "required"
    if choice in ("required", "any"):
        request.tool_choice = "required"
    elif choice:
        request.tool_choice = "none" if choice == "none" else "auto"


def write_tools(request: Request, write: Callable[[Tool], Doc], forced: Doc) -> Doc:
    """OpenAI's three fields about tools."""
    if not request.tools:
        return {}
    choice = {"type": "function", **forced} if request.forced_tool else request.tool_choice
    tools = list(map(write, request.tools))
    return present(tools=tools, tool_choice=choice, parallel_tool_calls=request.parallel_calls)


def write_sampling(request: Request, supported: Collection[str], edits: Edits) -> Doc:
    for name in request.sampling:
        if name not in supported:
            edits.drop(name)
    return {name: value for name, value in request.sampling.items() if name in supported}


def present(**fields: Any) -> Doc:
    """The fields that have a value. Zero and false are values."""
    return {key: value for key, value in fields.items() if value is not None}


def as_sent(request: Request, streamed: bool) -> Doc:
    """The client's JSON, which was `streamed` or not, with this attempt's model and stream flag."""
    doc = request.source | present(model=request.model or None)
    return doc if request.stream == streamed else doc | {"stream": request.stream}


def capped(limit: Any, upstream: Upstream, edits: Edits) -> Any:
    cap = upstream.max_output_tokens
    if cap and type(limit) is int and limit > cap:
        edits.change("max_tokens")
        return cap
    return limit


def effort_of(request: Request) -> str | None:
    if request.effort is not None or request.budget is None:
        return request.effort
    levels = (e for e in ("low", "medium") if request.budget <= _BUDGETS[e])
    return next(levels, "high") if request.budget else "none"


def instructed(request: Request, text: str) -> Request:
    """With `text` at the end of the system prompt."""
    first, *rest = request.messages or [Message("system", [])]
    if first.role != "system":
        first, rest = Message("system", []), request.messages
    return replace(request, messages=[Message("system", [*first.parts, Prose(text)]), *rest])


def as_user_text(system: list[Part]) -> list[Part]:
    cache = system[-1].cache if type(system[-1]) is Prose else None
    return [Prose(f"<system-message>\n{text_of(system)}\n</system-message>", cache)]


def without_system(request: Request, edits: Edits) -> Request:
    """With the system prompt at the start of the user's first turn."""
    if not request.messages or request.messages[0].role != "system":
        return request
    edits.change("system-message")
    system, *rest = request.messages
    own = rest.pop(0).parts if rest and rest[0].role == "user" else []
    return replace(request, messages=[Message("user", as_user_text(system.parts) + own), *rest])


def legal_name(name: str) -> str:
    if (name.isascii() and name.isidentifier() and len(name) <= 64) or _LEGAL_NAME(name):
        return name
    # Cutting alone could make two names one.
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:55]}_{digest(name)[:8]}"


def naming_model(path: str, model: str) -> str:
    """A path with `{model}` filled in. A client's name for one must not lead to another path."""
    if "{model}" not in path:
        return path
    if {"", ".", ".."} & {*model.split("/")}:
        raise invalid("model", "is not a model's name")
    return path.replace("{model}", quote(model, "/:@", errors="replace"))


def short_id(text: str | None) -> str | None:
    """OpenAI takes 64 characters at most for a user or a cache key."""
    return digest(text) if text and len(text) > 64 else text


def needs_the_word_json(request: Request, roles: Collection[str]) -> bool:
    """JSON mode is refused without it. Only the opening counts, so that later turns agree."""
    if request.format is None or request.format.schema is not None:
        return False
    opening = takewhile(lambda message: message.role != "assistant", request.messages)
    return not any("json" in text_of(m.parts).lower() for m in opening if m.role in roles)


def budget_of(request: Request) -> int:
    return request.budget or _BUDGETS.get(request.effort or "", _BUDGETS["xhigh"])


def arguments_text(arguments: Any) -> str:
    return arguments if type(arguments) is str else dumps(arguments or {}).decode()


def custom_tool(name: str, description: str, text_format: Any) -> Tool:
    """A tool that takes free text, as a function of one string."""
    grammar = as_object(as_object(text_format).get("grammar") or text_format)
    description += "\n\nPass the whole raw input as the string `input`."
    if definition := as_text(grammar.get("definition")):
        description += f" It must follow this {as_text(grammar.get('syntax'))} grammar:\n"
        description += definition
    schema = {"type": "object", "properties": {"input": {"type": "string"}}, "required": ["input"]}
    return Tool(name, description.lstrip(), schema, kind="custom")


def tool_by_shape(spec: Doc) -> Tool | None:
    """A tool of an unknown type, or in another dialect's form, that says how to call it."""
    spec = as_object(spec.get(as_text(spec.get("type")))) or spec
    schemas = (spec.get(key) for key in ("parameters", "input_schema", "inputSchema"))
    name, about = as_text(spec.get("name")), as_text(spec.get("description"))
    schema = next((schema for schema in schemas if type(schema) is dict), None)
    plain = spec.get("type") in (None, "function", "custom")
    return Tool(name, about, schema) if name and (about or schema or plain) else None


def custom_input(arguments: str) -> str:
    """The free text in a call to a `custom_tool`, even if the model named or wrapped it wrongly."""
    doc = load_object(arguments)
    if doc is None:
        return arguments
    value = doc.get("input", next(iter(doc.values())) if len(doc) == 1 else None)
    return value if type(value) is str else arguments


def result_text(result: Result) -> str:
    """A result for dialects whose results are plain text, with no error flag."""
    if len(parts := result.parts) == 1 and type(parts[0]) is Prose:
        text = parts[0].text
    else:
        text = text_of(parts)
        if Media in map(type, parts):
            text += "\n\n" * bool(text) + "[The attachment is in the next user message.]"
    return marked_error(text) if result.error else text


def marked_error(text: str) -> str:
    """Say that a result is an error, unless it announces itself with a word, tag or bracket."""
    return text if re.match(r"[<\[]|\w*error", text, re.IGNORECASE) else f"Error: {text}"


def split_results(parts: list[Part]) -> tuple[list[Result], list[Part]]:
    """The results, and what follows them: their attachments, then the user's own parts."""
    results: list[Result] = []
    rest: list[Part] = []
    for part in parts:
        if type(part) is not Result:
            rest.append(part)
            continue
        results.append(part)
        for inner in part.parts:
            if type(inner) is Media:
                rest.append(inner)
    return results, rest
