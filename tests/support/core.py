"""Drives the sans-IO core directly, for tests that run it thousands of times."""

import json
from dataclasses import dataclass

from rawproxy._hub.answer import open_reply
from rawproxy._hub.incoming import FRONTENDS, parse_body, read_request
from rawproxy._hub.outgoing import prepare
from rawproxy._model.failure import Failure
from rawproxy._model.repairs import Tally
from rawproxy._model.settings import Limits, Upstream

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


def _prepare(client, backend, doc, tally, settings):
    frontend = FRONTENDS[wire.PATHS.get(client, client).removeprefix("/v1")]
    doc, body = parse_body(doc if isinstance(doc, bytes) else json.dumps(doc).encode(), tally)
    request = read_request(frontend, doc, body)
    upstream = Upstream("http://backend", backend, **settings)
    return frontend, request, prepare(request, body, upstream, request.model, tally, "issuer")


def sent(client, backend, doc, tally=None, **settings):
    """The JSON that the backend gets."""
    return json.loads(_prepare(client, backend, doc, tally or Tally(), settings)[2].body)


def opened(client, backend, request=None, tally=None, **settings):
    tally = tally or Tally()
    frontend, request, outgoing = _prepare(
        client, backend, request or wire.ask(client), tally, settings
    )
    return open_reply(frontend.writer(request, tally), outgoing, Limits(), tally, [])


def reply(client, backend, body, request=None, **settings):
    """What the client gets when the backend sends `body`: bytes, or a list of reads."""
    tally, output, failure = Tally(), [], None
    stream = opened(client, backend, request, tally, **settings)
    try:
        for data in [body] if isinstance(body, bytes) else body:
            output.append(stream.feed(data))
        output.append(stream.end(None))
    except Failure as error:
        failure = error
        if stream.committed:
            output.append(stream.fail(error))
    return Outcome(b"".join(output), set(map(str, tally.repairs)), set(tally.dropped), failure)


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
