"""Which of a conversation's turns are kept, for whom, and for how long."""

import json

import pytest
import trio

from rawproxy._hub.outgoing import prepare
from rawproxy._model import Edits, Limits
from rawproxy._model.request import Call, Message, Prose, Result, Thought
from rawproxy._reuse import LastTurns
from rawproxy._reuse.parsed import ParsedItems
from rawproxy._reuse.written import extended

from ..support import core, wire

CHAT = core.upstream_of("chat")


def talk(turns):
    roles = ["user", *["assistant", "user"] * turns]
    return [Message(role, [Prose(str(at))]) for at, role in enumerate(roles)]


def with_part(at, part, role=None):
    history = talk(5)
    history[at] = Message(role or history[at].role, [part])
    return history


def test_the_last_two_turns_are_never_kept():
    assert extended(talk(2), CHAT, None) is None
    kept = extended(talk(4), CHAT, None)
    assert kept.history == talk(4)[1:5]
    assert kept.rest_of(talk(5), CHAT) == [talk(5)[0], *talk(5)[5:]]


@pytest.mark.parametrize(
    ("history", "settings"),
    [
        (talk(5), {"strict_ids": True}),
        (talk(2), {}),
        (with_part(2, Prose("rewritten")), {}),
        (with_part(0, Prose("0"), "system"), {}),
        (with_part(0, Result("z", [])), {}),
        (with_part(5, Thought("hm")), {}),
        (with_part(5, Prose("")), {}),
        (with_part(5, Call("a", "f", "{}")), {}),
    ],
)
def test_kept_turns_are_not_used_where_they_might_be_written_otherwise(history, settings):
    kept = extended(talk(4), CHAT, None)
    assert kept.rest_of(history, core.upstream_of("chat", **settings)) is None


@pytest.mark.parametrize(
    "history", [with_part(1, Call("a", "f", "{}")), with_part(1, Thought("hm"))]
)
def test_turns_that_need_mending_are_not_kept(history):
    assert extended(history, CHAT, None) is None


def test_turns_are_written_anew_once_one_has_changed():
    kept = extended(with_part(2, Prose("new")), CHAT, extended(talk(4), CHAT, None))
    assert [m["content"] for m in json.loads(b"[%s]" % kept.text)] == ["1", "new", *"3456"]


def test_what_kept_turns_lost_is_still_counted():
    history = with_part(2, Prose("2", {"type": "ephemeral"}))
    kept = extended(history, CHAT, extended(history[:-2], CHAT, None))
    kept.put_back({"messages": [{"role": "assistant"}]}, edits := Edits())
    assert edits.dropped == {"cache_control": 1}


def test_known_items_are_used_only_if_all_their_bytes_are_the_same():
    body = json.dumps({"messages": [{"a": "x" * 300 + "1"}, {"b": 2}]}).encode()
    known = ParsedItems.of(body, json.loads(body), "messages", 1)
    assert known.parse(b" " * 100 + body) == json.loads(body)
    assert known.parse(body.replace(b"1", b"9")) is None


def converse(turns, opening):
    """Sends two requests of a conversation, and gives their body."""
    said = [{"role": "user", "content": opening + "x" * 3000}] * 6
    body = json.dumps(wire.ask("chat", messages=said)).encode()
    request = core.opened("chat", "chat", body).writer.request
    for _ in range(2):
        reuse = turns.reuse_for("a", request, Limits())
        reuse.keep(prepare(request, CHAT, "m", Edits()), "a")
    return body


def is_known(turns, body, scope="a"):
    return turns.parser_for(scope, body)(body) is not None


async def test_only_a_clients_own_latest_eight_conversations_are_tried():
    turns = LastTurns()
    bodies = [converse(turns, str(number)) for number in range(9)]
    assert [is_known(turns, body) for body in bodies] == [False] + [True] * 8
    assert not is_known(turns, bodies[-1], "b")


async def test_a_turn_is_forgotten_after_five_minutes(nursery, autojump_clock):
    turns = LastTurns()
    nursery.start_soon(turns.expire_forever)
    body = converse(turns, "")
    await trio.sleep(299)
    assert is_known(turns, body)
    await trio.sleep(32)
    assert not is_known(turns, body)


@pytest.mark.parametrize(
    ("size", "is_kept"), [(2**14 - 1, False), (2**14, True), (2**20 - 1, True), (2**20, False)]
)
def test_only_a_body_of_middling_size_is_kept(size, is_kept):
    request = core.opened("chat", "chat").writer.request
    request.size = size
    assert bool(LastTurns().reuse_for("a", request, Limits())) == is_kept
