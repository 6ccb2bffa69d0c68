"""What a Responses client can refer to, and who else can."""

import json

import pytest

from rawproxy._dialects.responses import stored
from rawproxy._dialects.responses.read_request import read_compact_request, read_request
from rawproxy._dialects.responses.stored import StoredResponses
from rawproxy._dialects.responses.write_reply import ResponsesWriter
from rawproxy._model import Edits, Failure, Limits
from rawproxy._model.request import text_of


class Store(dict):
    reads = 0

    async def get(self, keys, needed=False):
        assert needed, "a slow store must be waited for"
        self.reads += 1
        return {key: self[key] for key in keys if key in self}


def turn_id(number):
    return f"resp_{number:024x}"


def answer(number):
    return {"id": f"msg_{number:024x}0000", "role": "assistant", "content": f"a{number}"}


def reference(number):
    return {"type": "item_reference", "id": answer(number)["id"]}


def user(text):
    return {"role": "user", "content": text}


def ended(request, number):
    writer = ResponsesWriter(request, Edits())
    writer.final = {"id": turn_id(number), "output": [answer(number)]}
    return writer


async def recall(turns, items, after=None, read=read_request, **fields):
    previous = {} if after is None else {"previous_response_id": turn_id(after)}
    request = read({"model": "m", "input": items, **previous, **fields})
    recalled = await turns.recall(request, Limits())
    return recalled.build(recalled.history()) if recalled else request


async def take_turn(turns, number, items, after=None, **fields):
    request = await recall(turns, items, after, **fields)
    request.private = request.private and not turns.socket
    entries = turns.entries(ended(request, number))
    turns.store.update(entries)
    return entries


def said(request):
    return [text for message in request.messages if (text := text_of(message.parts))]


@pytest.fixture
def turns():
    return StoredResponses(Store(), "scope")


@pytest.mark.parametrize(
    ("store", "made_on", "scope", "socket", "is_found"),
    [
        (False, "one", "scope", "one", True),
        (False, "one", "scope", "two", False),
        (False, "one", "scope", "", False),
        (False, "", "scope", "", False),
        (True, "one", "scope", "two", True),
        (None, "one", "scope", "", True),
        (True, "", "other", "", False),
    ],
)
async def test_a_turn_and_its_items_are_for_their_client_and_if_unstored_for_their_socket(
    store, made_on, scope, socket, is_found
):
    maker = StoredResponses(Store(), "scope", made_on)
    await take_turn(maker, 1, "q1", store=store)
    asker = StoredResponses(maker.store, scope, socket)
    assert ("a1" in said(await recall(asker, [reference(1)]))) == is_found
    assert ("a1" in said(await recall(asker, "q2", after=1))) == is_found


async def test_a_reply_that_did_not_end_well_is_not_stored(turns):
    assert turns.entries(ResponsesWriter(await recall(turns, "q"), Edits())) == {}


async def test_a_long_conversation_comes_back_in_order_in_three_reads(turns, monkeypatch):
    monkeypatch.setattr(stored, "_LONGEST_LIST", 3)
    history, sizes = [], []
    for number in range(12):
        entries = await take_turn(turns, number, f"q{number}", number - 1 if number else None)
        history += [f"q{number}", f"a{number}"]
        sizes.append(len(json.loads([*entries.values()][-1])["blocks"]))
        turns.store.reads = 0
        assert said(await recall(turns, "next", number)) == [*history, "next"]
        assert turns.store.reads <= 3
    assert sizes == [1, 2, 3, 1, 2, 3, 7, 1, 2, 3, 11, 1]


async def test_a_history_with_any_entry_missing_is_not_recalled_at_all(turns, monkeypatch):
    monkeypatch.setattr(stored, "_LONGEST_LIST", 1)
    await take_turn(turns, 1, "q1")
    await take_turn(turns, 2, "q2", after=1)
    assert len(turns.store) == 4
    for lost in turns.store:
        rest = Store({key: value for key, value in turns.store.items() if key != lost})
        request = await recall(StoredResponses(rest, "scope"), "q3", after=2)
        assert (said(request), request.continues) == (["q3"], turn_id(2))


@pytest.mark.parametrize(("length", "is_found"), [(3, True), (4, False)])
async def test_turns_that_each_point_at_the_last_are_followed_only_so_far(
    turns, monkeypatch, length, is_found
):
    monkeypatch.setattr(stored, "_LONGEST_CHAIN", 3)
    for number in range(length):
        previous = turn_id(number - 1) if number else None
        request = read_request({"input": "q", "previous_response_id": previous})
        turns.store.update(turns.entries(ended(request, number)))
    assert ("a0" in said(await recall(turns, "q", after=length - 1))) == is_found
    await take_turn(turns, length, "q", after=length - 1)
    assert ("a0" in said(await recall(turns, "q", after=length))) == is_found


async def test_a_history_that_repeats_itself_comes_back_whole(turns):
    await take_turn(turns, 1, [user("again")] * 32)
    assert said(await recall(turns, [], after=1)) == ["again"] * 32 + ["a1"]


async def test_a_turn_that_only_the_proxy_could_hold_is_refused_when_it_is_gone(turns):
    request = read_request({"input": "q", "previous_response_id": turn_id(1)})
    request.only_held_here = True
    with pytest.raises(Failure) as caught:
        await turns.recall(request, Limits())
    assert (caught.value.status, caught.value.code) == (400, "previous_response_not_found")
    await take_turn(turns, 1, "q1")
    recalled = await turns.recall(request, Limits())
    assert recalled.build(recalled.history()).continues is None


@pytest.mark.parametrize(
    ("fields", "least"),
    [({"input": "q", "previous_response_id": turn_id(1)}, 1), ({"input": [reference(1)] * 3}, 3)],
    ids=["a history", "an item three times"],
)
async def test_what_is_referred_to_counts_towards_the_size_of_the_request(turns, fields, least):
    await take_turn(turns, 1, "q1")
    request = read_request(fields)
    request.size, request.estimated_tokens = 100, 25
    size = (await turns.recall(request, Limits())).size
    assert size >= least * len(json.dumps(answer(1), separators=",:"))
    recalled = await turns.recall(request, Limits(body_bytes=100 + size))
    filled = recalled.build(recalled.history())
    assert (filled.size, filled.estimated_tokens) == (100 + size, 25 + size // 4)
    with pytest.raises(Failure) as caught:
        await turns.recall(request, Limits(body_bytes=99 + size))
    assert caught.value.status == 413


@pytest.mark.parametrize(
    ("item", "text"),
    [
        (reference(1), "a1"),
        ({"id": answer(1)["id"]}, "a1"),
        (answer(1) | {"content": "edited"}, "edited"),
        (reference(1) | {"type": "function_call_output", "call_id": "c", "output": "o"}, None),
    ],
    ids=["a reference", "a bare id", "a message with that id", "a result with that id"],
)
async def test_only_a_reference_is_replaced_by_the_stored_item(turns, item, text):
    await take_turn(turns, 1, "q1")
    assert said(await recall(turns, [item, reference(1)])) == ([text, "a1"] if text else ["a1"])


async def test_what_the_proxy_does_not_hold_is_left_for_the_backend(turns):
    await take_turn(turns, 1, "q1")
    request = await recall(turns, [reference(1), reference(8)], after=9)
    assert (request.source["input"], request.continues) == ([answer(1), reference(8)], turn_id(9))


async def test_a_request_that_refers_to_nothing_of_the_proxys_costs_no_read(turns):
    request = read_request({"input": [user("q"), {"type": "item_reference", "id": "msg_theirs"}]})
    assert (await turns.recall(request, Limits()), turns.store.reads) == (None, 0)


async def test_a_turn_outlives_the_item_that_it_referred_to(turns):
    target = await take_turn(turns, 1, "q1")
    await take_turn(turns, 2, "q2")
    await take_turn(turns, 3, [reference(1), user("q3")], after=2)
    for key in target:
        del turns.store[key]
    assert said(await recall(turns, [], after=3)) == ["q2", "a2", "a1", "q3", "a3"]


async def test_a_compaction_of_a_stored_history_stays_one_and_replaces_that_history(turns):
    await take_turn(turns, 1, "q1")
    request = await recall(turns, "q2", after=1, read=read_compact_request, stream=True)
    assert (request.stream, request.own_path) == (False, "/responses/compact")
    turns.store.update(turns.entries(ended(request, 2)))
    assert said(await recall(turns, [], after=2)) == ["a2"]


@pytest.mark.parametrize(
    ("fields", "made"),
    [
        ({}, [turn_id(1), answer(1)["id"]]),
        ({"input": [answer(1)]}, [turn_id(1)]),
        ({"store": False}, []),
    ],
    ids=["a turn", "an id that the client chose", "an unstored turn"],
)
def test_a_client_comes_to_own_only_the_ids_that_the_backend_made_and_keeps(fields, made):
    writer = ended(read_request({"input": "q"} | fields), 1)
    assert StoredResponses.ids_made(writer) == made
    writer.final, writer.response = None, writer.final
    assert StoredResponses.ids_made(writer) == made
    writer.response = None
    assert StoredResponses.ids_made(writer) == []


def with_item(**item):
    return {"input": [{"id": "x", **item}]}


IDS = {
    "needed": [
        {"previous_response_id": "x"},
        {"Previous-Response-ID": ["x", "", 1]},
        {"extra_body": {"previousResponseId": "x"}},
        with_item(),
        with_item(content="c"),
        with_item(type="item_reference", role="user", content="c"),
        with_item(role="user", content="c", Type="item_reference"),
    ],
    "mentioned": [
        {"prompt_cache_options": {"comparison_response_id": "x"}},
        with_item(role="assistant"),
        with_item(type="message", content="c"),
        with_item(type="reasoning", summary=[]),
        with_item(type="function_call"),
        with_item(type="web_search_call"),
    ],
    None: [
        with_item(role="assistant", content="c"),
        with_item(type="reasoning", encrypted_content="e"),
        with_item(type="compaction", encrypted_content="e"),
        with_item(type="function_call", name="f"),
        with_item(type="custom_tool_call", name="f"),
        with_item(type="function_call_output"),
    ],
}


@pytest.mark.parametrize(("kind", "doc"), [(k, d) for k in IDS for d in IDS[k]], ids=str)
def test_an_id_counts_wherever_a_backend_might_look_it_up(kind, doc):
    ids = StoredResponses.ids_in({}, doc)._asdict()
    assert ids == {name: ["x"] if name == kind else [] for name in ("needed", "mentioned")}
