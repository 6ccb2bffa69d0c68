"""Across dialects, each setting in the SDKs' request types is carried, named or refused.

Every sample is translated beside the same request without its one new thing. If the backend gets
the same body and the client the same names, that thing has left no trace. The dialects' own
declarations are not consulted, so a row that a reader or writer does not honour shows here.
"""

import json
import re
from functools import cache
from itertools import permutations

import pytest

from rawproxy._hub.incoming import read_request
from rawproxy._hub.outgoing import name_losses, prepare
from rawproxy._model import Edits, Failure
from rawproxy._server.paths import locate

from ..support import core, wire
from ..support.sdk_requests import samples

_CLASS = re.compile(r"\.[A-Z]\w*")
_LISTS = ("messages", "input", "contents", "tools", "system", "systemInstruction")
# What rightly leaves no trace, as patterns for `name_of`.
DEFAULTS = (  # it says what would happen anyway
    r".*(logprobs|Logprobs|strict|async|is_error|raw|background|prewarm|parallel_tool_use)=False",
    r"(tool_choice|function_call|.*\.detail|service_tier|.*\.summary)=auto|parallel_tool_calls=True",
    r"n|.*\.candidateCount|modalities=text|format=|speed=standard|truncation=disabled",
    r".*(=unspecified|UNSPECIFIED|\.mode=AUTO|clear_at=never|external_web_access=True)",
    r".*<(\w*ToolChoiceAuto\w*|ResponseFormatText|Text|\w*UserLocation\w*)>",
)
MET_BY_THE_PROXY = (
    r"stream=True|stream_options\.include_(usage=\w+|obfuscation=False)|store=\w+",
    r"include=(reasoning|web_search_call\.action)\..*|.*\.(includeThoughts=\w+|display=summarized)",
    r".*tools\.(defer_loading|eager_input_streaming)=\w+|text\.format\.strict=\w+",
    r"audio\.format=\w+",  # only beside a wish for audio
    r"messages\.clear_at=next_user_message",  # only once a later user message follows
)
OTHER_SPELLINGS = (
    r"service_tier=fast|.*\.type(=.*)?|.*<\w*(TextParam|TextBlockParam|RefusalParam)>",
    r"toolConfig\.functionCallingConfig<\w+>|generationConfig\.thinkingConfig<\w+>",
)
OF_EARLIER_REPLIES = (  # a record of how a past turn went, or a turn that says nothing
    r"input\.(id|namespace|environment|max_output_length|acknowledged_safety_checks.*|caller.*)",
    r"input\.(environment<.*|status=\w+|phase=\w+|execution=client)",
    r".*<(\w*(Assistant|BetaSystem)MessageParam|\w*Reasoning\w*|Content|ThinkingBlockParam|Part)>",
    r"input(\.text)?<(\w*ConfigurationUpdate\w*|Text)>|systemInstruction\.(role|parts\.thought.*)",
)
# A Responses backend gets a search tool of its own, which has no place for these.
OF_A_SEARCH_TOOL = r"tools\.(cache_control.*|strict=True)"
NEEDS_NOTHING = (*DEFAULTS, *MET_BY_THE_PROXY, *OTHER_SPELLINGS, *OF_EARLIER_REPLIES)


def name_of(sample):
    """Such as `tools.function.strict=True`, or `messages.content<TextBlockParam>`."""
    label = re.sub(r"\.([A-Z]\w*)$", r"<\1>", sample.label)
    return re.sub(r"\[\]|:\w+$", "", _CLASS.sub("", label))


@cache
def settings_in(dialect):
    """Pairs of a sample and its request without the sampled thing, each with a tool to choose."""
    found, own = {}, [each for each in samples() if each.dialect == dialect]
    docs = {(each.api, each.label): each.doc for each in own}
    for sample in own:
        root, classes = re.match(r"\w+", sample.label)[0], [*_CLASS.finditer(sample.label)]
        is_deep = len(classes) > 3 or (root in _LISTS and len(classes) > 2)
        is_schema = re.search(r"(chema|parameters)\.", sample.label)
        if is_deep or is_schema or root == "model" or sample.label.endswith("NoneType"):
            continue
        without = {key: value for key, value in sample.doc.items() if key != root}
        for end in (match.end() for match in classes if match.end() < len(sample.label)):
            without = docs.get((sample.api, sample.label[:end]), without)
        pair = [json.dumps(completed(sample, doc)) for doc in (sample.doc, without)]
        if pair[0] != pair[1] and pair[0].count("{}") <= pair[1].count("{}"):  # nothing empty
            found.setdefault(pair[0], (sample, *pair))
    return [*found.values()]


def completed(sample, doc):
    if sample.api == "ollama-generate":
        return doc
    least = wire.addressed(sample.dialect, wire.ask(sample.dialect, stream=False, tools="xy"))[1]
    lists = {
        key: least[key] + doc[key]
        for key in _LISTS
        if type(doc.get(key)) is list is type(least.get(key))
    }
    return least | doc | lists


@cache
def outcome(path, backend, body):
    """What the backend gets and what the client is told, or None if the request is refused."""
    place, edits = locate(path, {}, ""), Edits()
    try:
        request = read_request(place.endpoint.read, body.encode(), edits, place.model)
        sent = prepare(request, core.upstream_of(backend), "gemini-9", edits)
    except Failure:
        return None
    name_losses(request, sent, edits)
    names = frozenset([*edits.dropped, *edits.changed, *edits.repairs])
    return (sent.path, sent.body, *sent.watched_stops), names


def is_inside(name, body, names):
    """Whether the client is told of something that holds the sampled thing."""
    kinds = re.findall(r'"type": "(\w+)"', body)
    wholes = {*kinds, *(f"tools.{kind}" for kind in kinds)}
    wholes |= {"image", "document"} if {"input_image", "input_file"} & {*kinds} else set()
    if re.search(r'"web_search|Search"', body):
        wholes |= {"tools.web_search", "input.tools.web_search"}
    return bool(wholes & names) or any(re.search(rf"\b{re.escape(n)}\b", name) for n in names)


@pytest.mark.parametrize(("client", "backend"), [*permutations(wire.DIALECTS, 2)])
def test_every_setting_is_carried_named_or_refused(client, backend):
    lost, values = set(), {}
    for sample, body, without in settings_in(client):
        name, got = name_of(sample), outcome(sample.path, backend, body)
        if got is None or is_inside(name, body, got[1]):
            continue
        usual = outcome(sample.path, backend, without)
        # Of two values that come out the same, one was changed, and should have been named.
        is_twin = "=" in name and got[1] == (usual or got)[1]
        is_twin = is_twin and values.setdefault((sample.label.partition("=")[0], got), name) != name
        is_of_search = "WebSearchTool" in sample.label and re.fullmatch(OF_A_SEARCH_TOOL, name)
        if (got == usual or is_twin) and not is_of_search:
            lost.add(name)
    assert len(settings_in(client)) > 100
    harmless = re.compile("|".join(NEEDS_NOTHING))
    assert sorted(name for name in lost if not harmless.fullmatch(name)) == []
