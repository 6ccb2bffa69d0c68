"""Whatever an SDK can send reaches a backend of its own dialect byte for byte."""

import random
import re
from collections import Counter

import pytest

from rawproxy._hub.incoming import read_request
from rawproxy._hub.outgoing import prepare
from rawproxy._model import Edits
from rawproxy._server.paths import locate

from ..support import core
from ..support.client import request
from ..support.sdk_requests import samples
from ..support.wire import DIALECTS

# Far below today's counts. They show that the walk has not stopped short in some SDK.
FLOORS = {
    "chat": 200,
    "responses": 1000,
    "messages": 1000,
    "messages-beta": 2000,
    "gemini": 500,
    "ollama-chat": 50,
    "ollama-generate": 50,
}
# The SDKs' types allow these, but their APIs do not. They are sent on, and cannot be translated.
INVALID = re.compile(
    r"messages\[\]\.(Beta)?UserMessageParam\.content\[\]\.(Beta)?ToolUseBlock"
    r"|messages\[\]\.(Beta)?AssistantMessageParam\.content\[\]\.(Beta)?ToolResultBlock"
    r"|contents\[\]\.Content\.role:str"  # any word as a role
    r"|messages\[\]\.k="  # any object as a message
)


def test_each_sdk_gives_its_samples():
    counts = Counter(sample.api for sample in samples())
    assert {api: counts[api] for api, floor in FLOORS.items() if counts[api] < floor} == {}


@pytest.mark.parametrize("api", FLOORS)
def test_every_sample_is_understood_and_sent_as_it_came(api):
    own = [sample for sample in samples() if sample.api == api]
    place, upstream = locate(own[0].path, {}, ""), core.upstream_of(own[0].dialect)
    changed, unreadable = [], []
    for sample in own:
        body, edits = sample.body, Edits()
        asked = read_request(place.endpoint.read, body, edits, place.model)
        if prepare(asked, upstream, asked.model, edits).body != body or edits.dropped:
            changed.append(sample.label)
        if asked.unreadable and not INVALID.match(sample.label):
            unreadable.append(sample.label)
    assert (changed, unreadable) == ([], [])


@pytest.mark.parametrize("dialect", DIALECTS)
async def test_some_samples_through_sockets(lab, dialect):
    backend, url = await lab.pair(dialect=dialect)
    own = [s for s in samples() if s.dialect == dialect and s.api != "ollama-generate"]
    own = [s for s in own if "CompactionTrigger" not in s.label]  # this backend cannot compact
    for sample in random.Random(dialect).sample(own, 8):
        backend.seen.clear()
        status = (await request(url, "POST", sample.path, sample.body)).status
        assert (status, [seen.body for seen in backend.seen]) == (200, [sample.body]), sample.label
