"""Says in words what a backend has no field for: an output format, a forced tool, a prefill."""

from msgspec.structs import replace

from .._dialects import CLIENT_DIALECTS, DIALECTS
from .._dialects.writing import JSON_ONLY, instructed
from .._model import Edits, Upstream
from .._model.request import Message, OutputFormat, Prose, Request
from .._wire.json import dump_text

_GO_ON = "Continue your last message from exactly where it ends, without repeating any of it."


def in_words(request: Request, upstream: Upstream, edits: Edits) -> Request:
    if request.messages and request.messages[-1].role == "assistant":
        request = _after_last_turn(request, upstream, edits)
    if request.format and upstream.adjustments.output_by:
        request = _output(request, request.format, upstream, edits)
    if request.tool_choice == "required" and request.tools:
        can_force = DIALECTS[upstream.dialect].forces_calls or upstream.settings.tools == "emulate"
        if way := upstream.adjustments.forcing_by if can_force else "instruction":
            request = _forcing(request, way, edits)
    return request


def _after_last_turn(request: Request, upstream: Upstream, edits: Edits) -> Request:
    """Add a user turn after a final assistant turn that the backend would misread.

    Some dialects take such a turn as a prefill to continue, and others as a finished message.
    """
    meant = CLIENT_DIALECTS[request.dialect].history.has_prefills
    understood = DIALECTS[upstream.dialect].history.has_prefills
    if upstream.prefill == "continue" and request.dialect != upstream.dialect:
        understood = True
    if meant == understood and upstream.prefill != "instruction":
        return request
    edits.change("prefill")
    turn = Message("user", [Prose(_GO_ON if meant else "Continue.")])
    return replace(request, messages=[*request.messages, turn])


def _output(request: Request, output: OutputFormat, upstream: Upstream, edits: Edits) -> Request:
    if upstream.adjustments.output_by == "schema" and output.schema:
        return request
    edits.change("output-format")
    if upstream.adjustments.output_by == "schema":
        return replace(request, format=OutputFormat({"type": "object"}))
    fits = f" It must fit this JSON Schema: {dump_text(output.schema)}" if output.schema else ""
    in_json_mode = OutputFormat() if upstream.adjustments.output_by == "json-mode" else None
    is_object = (output.schema or {}).get("type", "object") == "object"
    order = JSON_ONLY if is_object else JSON_ONLY.replace("object", "value")
    return replace(instructed(request, order + fits), format=in_json_mode)


def _forcing(request: Request, way: str, edits: Edits) -> Request:
    edits.change("tool_choice")
    name = request.forced_tool
    tools = [tool for tool in request.tools if name in (None, tool.name)]
    request = replace(request, tools=tools, forced_tool=None)
    if way == "word":
        return request
    order = f"Reply by calling {f'the tool {name}' if name else 'a tool'}."
    return replace(instructed(request, order), tool_choice="auto")
