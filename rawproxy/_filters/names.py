"""Tool names and call ids that every backend and client accepts."""

import re
from collections.abc import Iterable

from .._dialects.endings import bad_call
from .._dialects.requests import legal_name, sent_names
from .._model import Upstream, digest, fresh_id
from .._model.events import CallStart, Event
from .._model.request import Request
from .base import Filter

_LEGAL_ID = re.compile(r"[A-Za-z0-9_-]{1,40}").fullmatch
_STRICT_ID = re.compile(r"[A-Za-z0-9]{9}").fullmatch  # Mistral's rule


def check_allowed(request: Request, name: str) -> None:
    """Fail the reply if it calls a tool that `allowed_tools` rules out.

    A model may call a tool that it knows from the history, even though the tool was not offered.
    """
    if request.allowed is None or name in request.allowed:
        return
    if all(tool.own_name != name for tool in request.tools):
        raise bad_call(f"called {name[:100]!r}, which `allowed_tools` rules out")


class CallIds:
    """Gives each call of a history an id that is legal, unique and the same on every turn."""

    def __init__(self, upstream: Upstream, used: Iterable[str] = ()) -> None:
        self._strict = upstream.strict_ids
        self._used = set(used)

    def legal(self, call_id: str) -> str:
        is_legal = _STRICT_ID(call_id) if self._strict else _LEGAL_ID(call_id)
        if call_id in self._used or not is_legal:
            made = digest(call_id, str(len(self._used)))
            call_id = made[:9] if self._strict else f"call_{made[:24]}"
        self._used.add(call_id)
        return call_id


class RestoreNames(Filter):
    """Gives a call the client's name for its tool, and an id that the client has not seen."""

    passes_text = True

    def __init__(self, request: Request, clean_tokens: bool) -> None:
        self._request = request
        self._clean_tokens = clean_tokens
        self._used: set[str] | None = None

    def feed(self, event: Event) -> list[Event]:
        if type(event) is not CallStart:
            return [event]
        if self._used is None:
            self._used = {call.id for call in self._request.calls()}
        reusable = _LEGAL_ID(event.id) and event.id not in self._used
        call_id = event.id if reusable else fresh_id("call_")
        self._used.add(call_id)
        name = self._client_name(event.name)
        check_allowed(self._request, name)
        return [CallStart(event.key, call_id, name)]

    def _client_name(self, name: str) -> str:
        if self._clean_tokens:
            name = name.partition("<|")[0]
        tools = self._request.tools
        found = [tool for tool in tools if name in (tool.name, legal_name(tool.name))]
        found = found or [tool for tool in tools if name in sent_names(tool.name)]
        # A model may leave out the namespace.
        found = found or [tool for tool in tools if name and tool.own_name == name]
        return found[0].name if len(found) == 1 else name
