"""Pieces that the dialects' request writers share."""

import re
from collections.abc import Callable, Collection
from itertools import takewhile
from typing import Any
from urllib.parse import quote

from msgspec.structs import replace

from .._model import Doc, Edits, Upstream, digest, invalid
from .._model.request import Media, Message, Part, Prose, Request, Result, Tool, text_of
from .._wire.paths import fits_in_path
from .requests import present

JSON_ONLY = "Answer with one JSON object and nothing else."
_BUDGETS = {"minimal": 1024, "low": 2048, "medium": 8192, "high": 16384, "xhigh": 32000}


def write_tools(request: Request, write: Callable[[Tool], Doc], forced: Doc) -> Doc:
    """OpenAI's three fields about tools."""
    if not request.tools:
        return {}
    choice = {"type": "function", **forced} if request.forced_tool else request.tool_choice
    tools = list(map(write, request.tools))
    return present(tools=tools, tool_choice=choice, parallel_tool_calls=request.parallel_calls)


def as_sent(request: Request, streamed: bool) -> Doc:
    """The client's JSON with this attempt's model and stream flag.

    `streamed` says whether the client's JSON asks for a stream.
    """
    doc = request.source | present(model=request.model or None)
    return doc if request.stream == streamed else doc | {"stream": request.stream}


def capped(limit: Any, upstream: Upstream, edits: Edits) -> Any:
    cap = upstream.max_output_tokens
    if cap and type(limit) in (int, float) and limit > cap:
        edits.change("max_tokens")
        return cap
    return limit


def effort_of(request: Request) -> str | None:
    if request.effort is not None or request.budget is None:
        return request.effort
    levels = (e for e in ("low", "medium") if request.budget <= _BUDGETS[e])
    return next(levels, "high") if request.budget else "none"


def instructed(request: Request, text: str) -> Request:
    """A copy of the request with `text` at the end of the system prompt."""
    first, *rest = request.messages or [Message("system", [])]
    if first.role != "system":
        first, rest = Message("system", []), request.messages
    return replace(request, messages=[Message("system", [*first.parts, Prose(text)]), *rest])


def as_user_text(system: list[Part]) -> list[Part]:
    cache = system[-1].cache if type(system[-1]) is Prose else None
    return [Prose(f"<system-message>\n{text_of(system)}\n</system-message>", cache)]


def without_system(request: Request, edits: Edits) -> Request:
    """The request with its system prompt moved to the start of the user's first turn."""
    if not request.messages or request.messages[0].role != "system":
        return request
    edits.change("system-message")
    system, *rest = request.messages
    own = rest.pop(0).parts if rest and rest[0].role == "user" else []
    return replace(request, messages=[Message("user", as_user_text(system.parts) + own), *rest])


def naming_model(path: str, model: str) -> str:
    """Fill in a path's `{model}`, refusing a model name that could lead to another path."""
    if "{model}" not in path:
        return path
    if not fits_in_path(model):
        raise invalid("model", "is not a model's name")
    return path.replace("{model}", quote(model, "/:@", errors="replace"))


def short_id(given: Any) -> Any:
    """OpenAI takes 64 characters at most for a user or a cache key."""
    return digest(given) if type(given) is str and len(given) > 64 else given


def nearest_level(effort: str, substitutes: dict[str, str], edits: Edits) -> str:
    """`substitutes` has the levels that the backend's dialect lacks."""
    if effort in substitutes:
        edits.change("effort")
    return substitutes.get(effort, effort)


def needs_the_word_json(request: Request, roles: Collection[str]) -> bool:
    """Whether the request uses JSON mode without saying "json", which OpenAI refuses.

    Only messages before the first assistant turn count, so that every turn of a conversation gets
    the same answer.
    https://developers.openai.com/api/docs/guides/structured-outputs
    """
    if request.format is None or request.format.schema is not None:
        return False
    opening = takewhile(lambda message: message.role != "assistant", request.messages)
    return not any("json" in text_of(m.parts).lower() for m in opening if m.role in roles)


def budget_of(request: Request) -> int:
    return request.budget or _BUDGETS.get(request.effort or "", _BUDGETS["xhigh"])


def result_text(result: Result) -> str:
    """A result for dialects whose results are plain text, with no error flag."""
    if len(parts := result.parts) == 1 and type(parts[0]) is Prose:
        text = parts[0].text
    else:
        text = text_of(parts)
        if Media in map(type, parts):
            note = "[The attachment is in the next user message.]"
            text = f"{text}\n\n{note}" if text else note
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
