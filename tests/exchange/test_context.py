"""What a request is weighed at, where its work runs, and how it is refused and accounted for."""

import json
import threading
from types import SimpleNamespace

import pytest
import trio

from rawproxy._exchange.reading import checked_outgoing, distrust_original, read_with_history
from rawproxy._model import Failure
from rawproxy._server.paths import locate
from rawproxy._wire.census import take_census

from ..support import wire
from ..support.client import post
from .contexts import TEAM, app_of, context, failure_of, status_of

MIB = 1 << 20
LIMITED = 'clients.ci = { key = "ci", models = ["m", "alias", "same"] }\n'
WEIGHED = "limits.json_values = 100\n"  # so any body of more bytes than that is weighed


async def read(ctx, dialect, doc):
    place = locate(wire.PATHS[dialect], {}, "")
    ctx.dialect = place.dialect
    return await read_with_history(ctx, place.endpoint.read, wire.dump(doc).encode(), "")


async def is_in_thread(ctx, size):
    return await ctx.computed(size, threading.get_ident) != threading.get_ident()


@pytest.mark.parametrize(
    ("given", "is_kept"),
    [("a" * 128, True), ("a" * 129, False), ("A.b_c:1-", True), ("a b", False)],
)
async def test_a_request_id_is_kept_if_it_is_short_and_plain(given, is_kept):
    ctx = context(app_of(), headers={b"x-request-id": given.encode()})
    assert (ctx.caller.request_id == given) == is_kept


@pytest.mark.parametrize(
    ("toml", "has_share", "is_kept"),
    [("", False, True), ('server.client_keys = ["ci", "b"]', True, True), (TEAM, True, False)],
)
async def test_shares_need_a_second_key_and_header_rules_a_name(toml, has_share, is_kept):
    ctx = context(app_of(toml), headers={b"x-http-method": b"PUT"})
    assert bool(ctx.hold.client) == has_share
    assert (b"x-http-method" in dict(ctx.caller.headers)) == is_kept


@pytest.mark.parametrize(
    ("name", "status"),
    [(name, 200) for name in ("m", "models/m", "sent", "models/sent", "models/own", "same")]
    + [(name, 403) for name in ("alias", "dear")],
)
async def test_a_second_model_passes_if_it_is_expected_or_allowed_and_not_renamed(name, status):
    routes = """routes = [
        { match = "alias", to = { upstream = "main", model = "dear" } },
        { match = "same", to = [{ upstream = "main", model = "dear" }, { upstream = "main" }] },
    ]"""
    check = context(app_of(LIMITED + routes)).check_other_models
    assert status_of(check, {"fallbacks": [name]}, {"sent", "models/own"}) == status


@pytest.mark.parametrize("toml", ["", TEAM], ids=["alone", "shared"])
async def test_work_on_a_megabyte_goes_to_a_thread(toml):
    app = app_of(toml)
    app.loop_shares.has_time = lambda client: True
    assert [await is_in_thread(context(app), size) for size in (MIB - 1, MIB)] == [False, True]


@pytest.mark.parametrize(("toml", "expected"), [("", [False, False]), (TEAM, [False, True])])
async def test_small_work_goes_to_a_thread_once_a_sharing_client_has_had_its_time(toml, expected):
    ctx, used = context(app_of(toml)), []
    ctx.app.loop_shares = SimpleNamespace(
        has_time=lambda client: not used, run=lambda client, work: used.append(client) or work()
    )
    assert [await is_in_thread(ctx, 1) for _ in range(2)] == expected


async def test_many_small_values_count_as_much_work():
    ctx, found = context(app_of("limits.json_values = 20000")), []
    for _ in range(2):
        await ctx.weigh(b"[%b0]" % (b"0," * 15000))
        found.append(await is_in_thread(ctx, 0))
    assert found == [False, True]


@pytest.mark.parametrize(
    ("toml", "size", "used", "is_weighed"),
    [
        (WEIGHED, 100, 0, False),
        (WEIGHED, 101, 0, True),
        (WEIGHED, 100, 3 * MIB, True),
        ("limits.json_values = 9000000", MIB + 1, 0, True),
    ],
)
async def test_only_a_small_body_in_an_idle_proxy_goes_unweighed(toml, size, used, is_weighed):
    ctx = context(app_of(toml))
    ctx.app.budget.add("", used)
    assert bool(await ctx.weigh(b" " * size)) == is_weighed


@pytest.mark.parametrize(
    ("only_fields", "fields", "items", "held"),
    [(False, 1, 60, 6100), (False, 1, 101, None), (True, 2, 101, 200), (True, 101, 0, None)],
)
async def test_a_body_is_weighed_by_what_will_be_parsed(only_fields, fields, items, held):
    ctx = context(app_of(WEIGHED))
    body = json.dumps({str(name): [0] * items for name in range(fields)}).encode()
    failure = await failure_of(ctx.weigh(body, only_fields))
    assert (failure and failure.status, ctx.hold.size) == (None if held else 413, held or 0)


@pytest.mark.parametrize(
    ("wait", "own", "sent"),
    [(None, None, []), (0, None, [b"1"]), (2.1, None, [b"3"]), (2, b"9", [b"9"])],
)
async def test_a_refusal_has_one_wait_in_whole_seconds(wait, own, sent):
    ctx = context(app_of())
    await ctx.refuse(Failure(429, "No.", retry_after=wait), [(b"retry-after", own)] if own else [])
    assert [value for name, value in ctx.downstream.headers if name == b"retry-after"] == sent


@pytest.mark.parametrize(
    ("dialect", "verbatim", "is_forced", "is_unchanged"),
    [
        ("chat", b"as sent", False, True),
        ("messages", b"as sent", False, False),
        ("messages", b"as sent", True, True),
        ("chat", None, True, False),
    ],
)
async def test_a_backends_error_keeps_its_type_only_with_its_bytes(
    dialect, verbatim, is_forced, is_unchanged
):
    ctx, failure = context(app_of()), Failure(400, "No.")
    failure.body = {"error": {"message": "No.", "type": "t", "param": None, "code": None}}
    failure.dialect, failure.verbatim, failure.pass_verbatim = dialect, verbatim, is_forced
    failure.headers = [(b"x-kept", b"1"), (b"content-type", b"text/plain")]
    await ctx.refuse(failure)
    kind = b"text/plain" if is_unchanged else b"application/json"
    assert ctx.downstream.headers == [(b"x-kept", b"1"), (b"content-type", kind)]
    assert (ctx.downstream.body == b"as sent") == is_unchanged


@pytest.mark.parametrize("ending", ["refused", "accounted for", "both", "cancelled"])
async def test_a_request_is_charged_once_and_before_its_client_hears(ending):
    ctx, charges = context(app_of('clients.ci = { key = "ci", tokens_per_day = 9 }')), []

    async def settle(ticket, tokens):
        await trio.lowlevel.checkpoint()
        charges.append((tokens, ctx.downstream.status))

    await ctx.admit()
    ctx.app.quotas.settle, ctx.charge = settle, 5
    with trio.CancelScope() as scope:
        if ending == "cancelled":
            scope.cancel()
        if ending in ("refused", "both"):
            await ctx.refuse(Failure(400, "No."))
        if ending != "refused":
            await ctx.account()
    assert charges == [(5, 0)]


async def test_a_request_that_has_ended_holds_no_memory():
    ctx = context(app_of())
    ctx.hold.take(100)
    await ctx.account()
    assert ctx.app.budget.used == 0


@pytest.mark.parametrize(
    ("toml", "dialect", "is_trusted"),
    [
        ("", "responses", True),
        (TEAM, "chat", True),
        (TEAM, "responses", False),
        (LIMITED, "chat", False),
        ('routes = [{ match = "m", to = "main" }]', "chat", False),
    ],
)
async def test_a_body_is_encoded_afresh_only_if_something_in_it_was_judged(
    toml, dialect, is_trusted
):
    ctx = context(app_of(toml))
    request = await read(ctx, dialect, wire.ask(dialect))
    distrust_original(ctx, request)
    assert (request.original is not None) == is_trusted


@pytest.mark.parametrize("fields", [{"model": "dear"}, {"fallbacks": ["dear"]}])
async def test_a_forbidden_model_is_refused_as_the_body_is_read(fields):
    failure = await failure_of(read(context(app_of(LIMITED)), "chat", wire.ask("chat", **fields)))
    assert (failure.status, [failure.param]) == (403, [*fields])


@pytest.mark.parametrize(("kind", "tokens"), [("application/pdf", 40), ("text/plain", 10_000)])
async def test_an_attachment_is_estimated_as_media_unless_it_is_text(kind, tokens):
    ctx = context(app_of('clients.ci = { key = "ci", tokens_per_day = 9 }'))
    file = {"filename": "a", "file_data": f"data:{kind};base64,{'AAAA' * 10_000}"}
    await read(ctx, "chat", wire.ask("chat", [{"type": "file", "file": file}]))
    assert tokens <= ctx.prompt_tokens < tokens + 100


@pytest.mark.parametrize(
    ("limit", "turn"),
    [
        ({"memory_bytes": 100_000}, "x" * 35_000),
        ({"json_values": 100}, [{"role": "user", "content": "x"}] * 12),
    ],
    ids=["bytes", "values"],
)
async def test_earlier_turns_count_toward_the_limits_of_a_request(lab, limit, turn):
    _, url = await lab.pair(**limit)
    doc, statuses = {"model": "m", "input": turn}, []
    for _ in range(4):
        response = await post(url, "responses", doc)
        statuses.append(response.status)
        if response.status == 200:
            doc["previous_response_id"] = response.json["id"]
    assert (statuses[:2], statuses[-1]) == ([200, 200], 413)


async def test_what_a_reply_will_repeat_is_held_twice():
    app, held = app_of(WEIGHED), []
    for field in ("instructions", "unechoed"):
        await read(ctx := context(app), "responses", wire.ask("responses", **{field: "x" * 998}))
        held.append(ctx.hold.size)
    assert held[0] - held[1] == 1000


async def test_json_inside_a_calls_arguments_is_weighed_too():
    ctx, arguments = context(app_of(WEIGHED)), json.dumps({"a": [0] * 1000})
    call = {"id": "c", "type": "function", "function": {"name": "f", "arguments": arguments}}
    messages = [{"role": "assistant", "tool_calls": [call]}]
    await read(ctx, "chat", wire.ask("chat", messages=messages))
    assert ctx.hold.size > take_census(arguments.encode()).weight


@pytest.mark.parametrize("has_grown", [False, True])
async def test_a_request_that_grows_much_as_it_is_written_is_charged_and_weighed(has_grown):
    ctx, size = context(app_of(WEIGHED)), 2000 + 64 * 1024 + has_grown
    outgoing = SimpleNamespace(body=b"[0]".ljust(size))
    await checked_outgoing(ctx, SimpleNamespace(size=1000), "m", lambda: outgoing)
    assert ctx.hold.size == (size + 100) * has_grown


@pytest.mark.parametrize("name", ["sent", "set", "searching", "learned", "dear"])
async def test_a_written_request_may_name_only_models_that_the_operator_chose(name):
    upstream = SimpleNamespace(
        settings=SimpleNamespace(set={"model": "set"}, search_tool={"model": "searching"}),
        adjustments=SimpleNamespace(values={"model": "learned"}),
    )
    outgoing = SimpleNamespace(body=b"", doc={"fallbacks": [name]}, upstream=upstream)
    ctx, request = context(app_of(LIMITED)), SimpleNamespace(size=0)
    failure = await failure_of(checked_outgoing(ctx, request, "sent", lambda: outgoing))
    assert bool(failure) == (name == "dear")
