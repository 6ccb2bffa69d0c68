"""Drives the sans-IO core directly, for tests that run it thousands of times."""

import json
from dataclasses import dataclass

import msgspec

from rawproxy._hub.incoming import read_request
from rawproxy._hub.opening import open_reply
from rawproxy._hub.outgoing import name_losses, prepare
from rawproxy._hub.reply import HELD
from rawproxy._model import Adjustments, Edits, Failure, Limits, Upstream, UpstreamSettings
from rawproxy._server.paths import locate

from . import wire


@dataclass
class Outcome:
    output: bytes
    repairs: set
    dropped: set
    failure: Failure | None

    @property
    def events(self):
        return wire.events_in(self.output)


def upstream_of(dialect, **options):
    """`options` are settings, and adjustments under any other name."""
    settings = {name: options[name] for name in options.keys() & UpstreamSettings.__struct_fields__}
    adjustments = msgspec.convert(
        {n: v for n, v in options.items() if n not in settings}, Adjustments
    )
    return Upstream.of(UpstreamSettings("http://backend", dialect, **settings), adjustments)


def _prepare(client, backend, doc, edits, settings):
    path, doc = wire.addressed(client, doc)
    place = locate(path.partition("?")[0], {}, path.partition("?")[2])
    body = doc if isinstance(doc, bytes) else json.dumps(doc).encode()
    request = read_request(place.endpoint.read, body, edits, place.model)
    upstream = upstream_of(backend, **settings)
    model = request.model or "m" * (backend == "gemini")
    outgoing = prepare(request, upstream, model, edits, issuer="issuer")
    name_losses(request, outgoing, edits)
    return place.dialect, request, outgoing


def sent(client, backend, doc, edits=None, **settings):
    """The JSON that the backend gets."""
    return json.loads(_prepare(client, backend, doc, edits or Edits(), settings)[2].body)


def opened(client, backend, request=None, edits=None, **settings):
    edits = edits or Edits()
    dialect, request, outgoing = _prepare(
        client, backend, request or wire.ask(client), edits, settings
    )
    return open_reply(dialect.writer(request, edits), outgoing, Limits(), edits, [])


def reply(client, backend, body, request=None, **settings):
    """What the client gets when the backend sends `body`: bytes, or a list of reads."""
    edits, output, failure = Edits(), [], None
    stream = opened(client, backend, request, edits, **settings)
    try:
        for data in [body] if isinstance(body, bytes) else body:
            output.append(stream.feed(data))
        output.append(stream.end(None))
    except Failure as error:
        failure = error
        if stream.progress is not HELD:
            output.append(stream.fail(error))
    return Outcome(b"".join(output), set(map(str, edits.repairs)), set(edits.dropped), failure)


def split_at_random(data, rng):
    cuts = sorted(rng.sample(range(len(data)), min(len(data), rng.choice([1, 5, 40, 400]))))
    return [data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True) if a < b]


def chat_message(events):
    """Joins a Chat stream the way naive clients do: every string is appended."""
    message = {"content": "", "reasoning_content": "", "calls": {}, "finish": None}
    for choice in (choice for event in events for choice in event.get("choices", ())):
        message["finish"] = choice.get("finish_reason") or message["finish"]
        for key in ("content", "reasoning_content"):
            message[key] += choice["delta"].get(key) or ""
        for fragment in choice["delta"].get("tool_calls") or ():
            call = message["calls"].setdefault(fragment["index"], ["", "", ""])
            call[0] += fragment.get("id") or ""
            call[1] += fragment["function"].get("name") or ""
            call[2] += fragment["function"].get("arguments", "")
    assert list(message["calls"]) == list(range(len(message["calls"])))
    return message | {"calls": [tuple(call) for call in message["calls"].values()]}
