"""Files on their way to the model, and pictures on their way back."""

import base64
import json

import pytest

from ..support import core, sdk, wire
from ..support.backend import Reply
from ..support.wire import DIALECTS, chunk

PNG = "iVBORw0KGgoAAAAN"
URL = f"data:image/png;base64,{PNG}"
_PARTS = [{"text": "Here."}, {"inlineData": {"mimeType": "image/png", "data": PNG}}]
_ITEMS = [
    {"type": "message", "id": "m", "content": [{"type": "output_text", "text": "Here."}]},
    {"type": "image_generation_call", "id": "i", "status": "completed", "result": PNG},
]
DRAWN = {
    "chat": wire.sse(
        chunk({"content": "Here."}),
        chunk({"images": [{"type": "image_url", "image_url": {"url": URL}}]}, "stop"),
    ),
    "gemini": wire.sse({"candidates": [{"content": {"parts": _PARTS}, "finishReason": "STOP"}]}),
    "responses": json.dumps({"status": "completed", "output": _ITEMS}).encode(),
}


@pytest.mark.parametrize("client", DIALECTS)
@pytest.mark.parametrize("dialect", DRAWN)
@pytest.mark.parametrize("stream", [True, False])
def test_a_picture_arrives_or_is_mentioned(backend, proxy, client, dialect, stream):
    output = core.reply(client, dialect, DRAWN[dialect], wire.ask(client, stream=stream)).output
    assert (PNG if client in DRAWN else "cannot carry: image/png").encode() in output
    backend.play(Reply([DRAWN[dialect]]))
    assert sdk.read(client, proxy(dialect=dialect), stream).text.startswith("Here.")


def test_a_note_comes_once_and_never_inside_structured_output():
    parts = [{"text": "{}"} | _PARTS[1], _PARTS[1]]
    body = wire.sse({"candidates": [{"content": {"parts": parts}, "finishReason": "STOP"}]})
    plain, structured = (
        json.loads(
            core.reply("ollama", "gemini", body, wire.ask("ollama", stream=False, **fields)).output
        )
        for fields in ({}, {"format": "json"})
    )
    assert (
        plain["message"]["content"].count("cannot carry"),
        structured["message"]["content"],
    ) == (1, "{}")


def test_each_linked_picture_is_mentioned():
    links = [f"https://example.com/{name}.png" for name in "ab"]
    images = [{"type": "image_url", "image_url": {"url": link}} for link in links]
    output = core.reply("messages", "chat", wire.sse(chunk({"images": images}, "stop"))).output
    assert [output.count(link.encode()) for link in links] == [1, 1]


def test_a_sketch_among_the_thoughts_is_not_the_answer():
    parts = [_PARTS[1] | {"thought": True}, _PARTS[0]]
    body = wire.sse({"candidates": [{"content": {"parts": parts}, "finishReason": "STOP"}]})
    output = core.reply("chat", "gemini", body).output
    assert (b"Here." in output, PNG.encode() in output) == (True, False)


def test_a_picture_whose_url_forgets_to_say_base64_is_not_encoded_twice():
    image = {"type": "image_url", "image_url": {"url": URL.replace(";base64", "")}}
    doc = core.sent("chat", "messages", wire.ask("chat", [image]))
    assert doc["messages"][0]["content"][0]["source"]["data"] == PNG


def encoded(data):
    return base64.b64encode(data).decode()


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ({"file_data": "data:text/plain,Two%20words"}, "Two words"),
        ({"file_data": f"data:application/json;base64,{encoded(b'[1]')}"}, "[1]"),
        ({"file_data": encoded(b"a,b"), "filename": "a.csv"}, "a,b"),
        ({"file_data": encoded(b"K\xf6ln"), "filename": "a.csv"}, "K\ufffdln"),
        ({"file_data": encoded(b"PK\3\4\xff\0"), "filename": "a.docx"}, None),
    ],
)
def test_a_file_is_text_only_if_it_holds_text(file, text):
    doc = core.sent("chat", "messages", wire.ask("chat", [{"type": "file", "file": file}]))
    assert doc["messages"][0]["content"][0].get("text") == text
