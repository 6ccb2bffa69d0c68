"""A fault that passes by itself must teach nothing, and a slow one must not be multiplied."""

import random
from dataclasses import replace

import pytest
import trio

from ..support import wire
from ..support.backend import Reply, error, hang_up, refusal
from ..support.client import post
from ..support.wire import Answer
from .test_least_change import TUNED, attached, function, talk, text
from .test_remedies import BETAS, KEYS, has

OK, NO = Answer("Fine"), refusal(400, "No.")
UNEXPLAINED = [
    NO,
    refusal(400, "The request is invalid. Check its format."),
    refusal(400, "The upstream's stream broke off while the model was thinking"),
    refusal(403, "Forbidden"),
    error(404, b""),
    error(422, b"<html>Try again</html>"),
    refusal(500, "Sampling with this temperature crashed the worker"),
    refusal(500, "The GPU's temperature exceeds its limit"),
    Reply([wire.sse({"error": {"message": "Something went wrong"}})]),
]
OTHERS = [hang_up(), *(refusal(status, "Not now") for status in (401, 402, 408, 429, 502, 503))]
RICH = {
    "chat": TUNED | {"user": "u", "stop": ["x"], "tools": [function("f", strict=True)]},
    "messages": {
        "thinking": {"type": "adaptive"},
        "metadata": {"user_id": "u"},
        "system": [text("S", ttl="1h")],
        "tools": [wire.tool("messages", "f"), {"type": "web_search_1", "name": "web_search"}],
    },
    "responses": {
        "temperature": 0,
        "reasoning": {"effort": "high", "summary": "auto"},
        "tools": [wire.tool("responses", "f"), {"type": "image_generation"}],
    },
    "gemini": {"generationConfig": {"topP": 0.5, "thinkingConfig": {"thinkingLevel": "HIGH"}}},
    "ollama": {"think": True, "options": {"temperature": 0}},
}
# What only a lossy change would remove.
VALUED = ("temperature", "top_p", "topP", "high", "HIGH", "think", "strict", "cache_control")
VALUED += ("web_search", "image_generation")


class Trial:
    """A seeded client and backend, where `plain` is what the backend gets if nothing goes wrong."""

    @classmethod
    async def start(cls, lab, rng):
        trial = cls()
        trial.client = rng.choice(wire.DIALECTS)
        dialect = rng.choice([trial.client, rng.choice(wire.DIALECTS)])
        trial.backend, trial.url = await lab.pair(dialect=dialect, keys=KEYS[: rng.randint(0, 3)])
        trial.doc = RICH[trial.client] | {"stream": rng.random() < 0.7}
        trial.plain = {}
        for prompt in ("First", "Next"):
            trial.plain[prompt] = (await trial.ask(prompt))[1][0]
        return trial

    async def ask(self, prompt, *faults):
        self.backend.play(*faults, OK)
        doc = wire.ask(self.client, prompt) | self.doc
        response = await post(self.url, self.client, doc, BETAS)
        return response.status, [
            (s.body, s.headers.get("anthropic-beta")) for s in self.backend.seen
        ]

    def losses(self, sent):
        plain = self.plain["First"][0].decode()
        return [word for word in VALUED if word in plain and word not in sent[0].decode()]


@pytest.mark.parametrize("seed", range(60))
async def test_a_request_is_sent_unchanged_unless_it_gets_one_refusal_twice(
    virtual_clock, lab, seed
):
    rng = random.Random(seed)
    trial = await Trial.start(lab, rng)
    faults = rng.sample(UNEXPLAINED, rng.randint(1, 2)) + rng.choices(OTHERS, k=rng.randint(0, 3))
    rng.shuffle(faults)
    assert set((await trial.ask("First", *faults))[1]) == {trial.plain["First"]}
    for prompt, plain in trial.plain.items():
        assert await trial.ask(prompt) == (200, [plain])


@pytest.mark.parametrize("seed", range(60))
async def test_a_longer_fault_spares_other_conversations_and_its_losses_are_made_good(
    virtual_clock, lab, seed
):
    rng = random.Random(seed)
    trial, count = await Trial.start(lab, rng), rng.randint(2, 6)
    pool = rng.sample(UNEXPLAINED, rng.randint(1, 2)) * 4 + OTHERS[: seed % 3]
    status, sent = await trial.ask("First", *rng.choices(pool, k=count))
    assert status != 200 or count > 2 or trial.losses(sent[-1]) == []
    assert await trial.ask("Next") == (200, [trial.plain["Next"]])
    later = [await trial.ask("First") for _ in range(8)]
    assert {(status, len(sent)) for status, sent in later} == {(200, 1)}
    ((body, betas),) = later[-1][1]
    assert (trial.losses((body, betas)), betas) == ([], trial.plain["First"][1])


async def tries_of(lab, is_refused, said=NO, **options):
    """Gives a function that sends one turn, and returns what the backend got for it."""
    backend, url = await lab.pair(lambda seen: said if is_refused(seen) else OK, **options)

    async def ask(prompt="Hi", **fields):
        backend.seen.clear()
        await post(url, options.get("dialect", "chat"), headers=BETAS, prompt=prompt, **fields)
        return list(backend.seen)

    return ask


async def test_later_turns_put_back_all_but_the_part_that_was_needed(virtual_clock, lab):
    ask, fields = await tries_of(lab, has("temperature")), TUNED | {"seed": 1, "user": "u"}
    turns = [await ask(**fields) for _ in range(6)]
    kept = [sorted(each[-1].json.keys() & fields.keys()) for each in turns]
    assert kept[:2] == [[], ["reasoning_effort"]]
    assert kept[-1] == ["reasoning_effort", "seed", "top_p", "user"]
    assert [len(each) for each in turns] == [6, 1, 2, 1, 1, 1]
    first, second = await ask("Another conversation", **fields)
    assert (first.json.keys() >= fields.keys(), second.json.keys() & fields.keys()) == (
        True,
        {*kept[-1]},
    )


@pytest.mark.parametrize(
    ("fields", "held", "said"),
    [
        (talk([attached("a")]), "aaaa", "This model does not support images"),
        ({"system": [text("S", ttl="1h")]}, "1h", "system.0.cache_control.ttl: invalid value"),
        ({"system": [text("S", ttl="1h")]}, "1h", "cache_control: Extra inputs are not permitted"),
    ],
)
async def test_a_lesson_about_content_stays_in_its_conversation(lab, fields, held, said):
    ask = await tries_of(lab, has(held), refusal(400, said), dialect="messages")
    assert [len(await ask(**fields)) for _ in range(2)] == [2, 1]
    other = fields | talk([text("Other"), attached("a")])
    assert has(held)((await ask(**other))[0])


async def test_no_form_is_sent_twice_but_the_first(lab):
    ask = await tries_of(lab, has("cache_control"), dialect="messages", keys=KEYS[:2])
    seen = await ask(**RICH["messages"] | {"tools": ["f"]})
    forms = [(each.body, each.headers["anthropic-beta"]) for each in seen]
    assert (len(set(forms)), has("cache_control")(seen[-1])) == (len(forms) - 1, False)


async def test_a_lesson_that_has_come_to_cause_refusals_costs_no_answer(lab):
    backend, url = await lab.pair(refusal(400, "Unsupported parameter: top_p"), OK)
    await post(url, "chat", top_p=0.5)
    backend.play(lambda seen: OK if "top_p" in seen.json else NO)
    assert (await post(url, "chat", top_p=0.5)).status == 200
    backend.seen.clear()
    assert ((await post(url, "chat", top_p=0.5)).status, len(backend.seen)) == (200, 1)


@pytest.mark.parametrize(
    ("refused", "seconds", "tries"), [(NO, 0, 6), (NO, 0.9, 5), (NO, 1, 2), (error(500, b""), 1, 2)]
)
async def test_the_slower_a_refusal_the_fewer_its_tries(
    virtual_clock, lab, refused, seconds, tries
):
    ask = await tries_of(lab, bool, replace(refused, delay=seconds), keys=KEYS)
    assert len(await ask(**RICH["chat"] | {"tools": ["f"]})) == tries
    assert trio.current_time() == pytest.approx(seconds * tries)


async def test_slow_refusals_in_other_words_count_as_billed(virtual_clock, lab):
    backend, url = await lab.pair(*(replace(refusal(400, word), delay=2) for word in "ABCDE"))
    assert ((await post(url, "chat", **TUNED)).status, len(backend.seen)) == (400, 3)


async def test_a_slow_refusal_is_cured_by_the_clients_next_request(virtual_clock, lab):
    ask = await tries_of(lab, has("odd-2026"), replace(NO, delay=2), dialect="messages")
    turns = [await ask() for _ in range(4)]
    assert [[has("odd")(seen) for seen in each] for each in turns] == [[1, 1], [1, 0], [1, 0], [0]]
