"""Writes a generateContent request: its settings and tools."""

import re

from ..._model import Doc, Edits, Upstream
from ..._model.request import Request, Tool, text_of
from ..._wire.json import as_object
from ..requests import present
from ..unreadable import refuse_skipped, refuse_unguarded, with_originals
from ..writing import budget_of, capped, effort_of, nearest_level
from .spelling import camel, camel_in
from .write_contents import write_contents

_REWRITTEN = (
    "responseFormat",
    "stopSequences",
    "responseMimeType",
    "responseSchema",
    "responseJsonSchema",
)
_MODES = {"auto": "AUTO", "none": "NONE", "required": "ANY"}
_LEVELS = {"none": "minimal", "max": "xhigh"}
# Every thinking model takes a budget, and those from the third generation on take a level.
_TAKES_LEVELS = re.compile(r"gemini-([3-9]|\d\d)").search
_LARGEST_BUDGET = 24576  # the largest that every thinking model takes


def write_request(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    system = text_of([part for m in request.messages if m.role == "system" for part in m.parts])
    tools: list[Doc] = []
    if request.tools:
        tools.append({"functionDeclarations": [*map(_tool, request.tools)]})
    if request.search:
        tools.append({"googleSearch": {}})
    return present(
        contents=write_contents(request, edits),
        systemInstruction={"parts": [{"text": system}]} if system else None,
        tools=tools or None,
        toolConfig=_tool_config(request) if request.tools and request.tool_choice else None,
        generationConfig=_config(request, upstream, edits) or None,
    )


def patch_request(request: Request, upstream: Upstream, edits: Edits, new_history: bool) -> Doc:
    refuse_unguarded(request, upstream, "generationConfig", "generationConfig.maxOutputTokens")
    doc = dict(request.source)
    if "model" in doc:
        doc["model"] = f"models/{request.model}"
    if type(wrapped := doc.get("generateContentRequest")) is dict:
        doc["generateContentRequest"] = wrapped | {"model": f"models/{request.model}"}
    elif new_history:
        doc["contents"] = with_originals(request, write_contents(request, edits))
    limit = capped(request.max_tokens, upstream, edits)
    thinks_otherwise = not upstream.thinking or upstream.adjustments.budget_thinking
    if (
        upstream.adjustments.values
        or upstream.settings.set
        or thinks_otherwise
        or limit != request.max_tokens
    ):
        refuse_skipped(request, "generationConfig")
        doc, config = camel(doc), _own_config(request, upstream, edits)
        if "generationConfig" in doc:
            doc["generationConfig"] = config | present(maxOutputTokens=limit)
    return doc


def _own_config(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    config = dict(
        as_object(camel_in(camel(request.source).get("generationConfig"), "thinkingConfig"))
    )
    if not upstream.thinking and config.pop("thinkingConfig", None):
        edits.drop("thinkingConfig")
    elif upstream.adjustments.budget_thinking and request.effort:
        shown = as_object(config.get("thinkingConfig")).get("includeThoughts")
        config["thinkingConfig"] = _thinking(request, upstream, edits) | present(
            includeThoughts=shown
        )
        edits.change("thinkingConfig")
    return config


def _config(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    config = present(
        maxOutputTokens=capped(request.max_tokens, upstream, edits),
        stopSequences=request.stop or None,
        responseMimeType="application/json" if request.format else None,
        responseJsonSchema=request.format and request.format.described,
    )
    if request.dialect == "gemini":
        own = _own_config(request, upstream, edits)
        return {name: value for name, value in own.items() if name not in _REWRITTEN} | config
    modalities = ["TEXT", "IMAGE"] if request.wants_images else None
    modalities = ["AUDIO"] if request.wants_audio else modalities  # a voice model gives no text
    config |= present(responseLogprobs=request.logprobs or None, responseModalities=modalities)
    thinks = upstream.thinking and effort_of(request)
    return config | {"thinkingConfig": _thinking(request, upstream, edits)} if thinks else config


def _thinking(request: Request, upstream: Upstream, edits: Edits) -> Doc:
    effort = effort_of(request) or "none"
    shown = {} if effort == "none" else {"includeThoughts": True}
    if _TAKES_LEVELS(request.model) and not (
        upstream.adjustments.budget_thinking or request.budget
    ):
        return shown | {"thinkingLevel": nearest_level(effort, _LEVELS, edits).upper()}
    if (request.budget or 0) > _LARGEST_BUDGET:
        edits.change("thinking.budget")
    elif shown and not request.budget:
        edits.change("effort")
    return shown | {"thinkingBudget": min(budget_of(request), _LARGEST_BUDGET) if shown else 0}


def _tool(tool: Tool) -> Doc:
    return present(
        name=tool.name, description=tool.description or None, parametersJsonSchema=tool.schema
    )


def _tool_config(request: Request) -> Doc:
    names = [request.forced_tool] if request.forced_tool else None
    calling = present(mode=_MODES[request.tool_choice or "auto"], allowedFunctionNames=names)
    return {"functionCallingConfig": calling}
