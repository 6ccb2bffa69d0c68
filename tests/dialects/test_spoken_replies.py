"""Audio that a model made, on its way to a Chat client that asked for it."""

import base64
import io
import json
import wave

import pytest
from openai.types.chat import ChatCompletion, ChatCompletionChunk

from ..support import core, wire

PIECES = [bytes(range(8)), bytes(range(100, 114))]
RAW = "audio/L16;codec=pcm;rate=16000"


def spoken():
    blobs = [{"mimeType": RAW, "data": base64.b64encode(piece).decode()} for piece in PIECES]
    chunks = [{"candidates": [{"content": {"parts": [{"inlineData": blob}]}}]} for blob in blobs]
    return wire.sse(*chunks, {"candidates": [{"finishReason": "STOP"}]})


def heard(form, stream):
    return core.reply(
        "chat", "gemini", spoken(), wire.ask("chat", stream=stream, audio={"format": form})
    )


def test_samples_stream_in_pieces_that_decode_alone_and_joined():
    deltas = [
        ChatCompletionChunk.model_validate(e).choices[0].delta for e in heard("pcm16", True).events
    ]
    data = [delta.audio.data for delta in deltas if delta.audio and delta.audio.data]
    assert len(data) > 1
    assert (
        b"".join(map(base64.b64decode, data)) == base64.b64decode("".join(data)) == b"".join(PIECES)
    )


def test_a_file_has_the_rate_of_its_samples():
    audio = ChatCompletion.model_validate_json(heard("wav", False).output).choices[0].message.audio
    with wave.open(io.BytesIO(base64.b64decode(audio.data))) as file:
        assert (file.getframerate(), file.readframes(99)) == (16000, b"".join(PIECES))


@pytest.mark.parametrize("form", ["mp3", None, []])
def test_a_format_that_the_proxy_cannot_make_gets_a_note(form):
    outcome = heard(form, False)
    assert "cannot carry" in json.loads(outcome.output)["choices"][0]["message"]["content"]
    assert "reply.audio" in outcome.dropped


def test_a_gemini_client_keeps_the_rate_when_the_reply_is_written_afresh():
    assert RAW.encode() in core.reply("gemini", "gemini", spoken(), translate=True).output
