"""A whole message as a stream, and the reverse."""

from collections.abc import Iterable

from ..._model import Doc
from ..._wire.arguments import is_cut
from ..._wire.frame import Frame, frame_of
from ..._wire.json import Pieces, as_object, as_objects, as_text, dump_text
from ..endings import as_input
from ..words import text_in

# For each kind of delta: the delta's field, and the block's field that it adds to.
DELTA_FIELDS = {
    "text_delta": ("text", "text"),
    "thinking_delta": ("thinking", "thinking"),
    "signature_delta": ("signature", "signature"),
    "input_json_delta": ("partial_json", "input"),
    "compaction_delta": ("content", "content"),
}
_START_FIELDS = ("id", "type", "role", "model", "content", "usage")


def unfold(message: Doc) -> list[Frame]:
    if "content" not in message and message.get("type") != "message":
        return [frame_of(message)]  # perhaps an error
    content = message.get("content")
    blocks = [{"type": "text", "text": content}] if as_text(content) else as_objects(content)
    start: Doc = {**message, "content": [], "stop_reason": None}
    ending = {key: message.get(key) for key in ("stop_reason", "stop_sequence")}
    # Any other field may belong with the reason. SDKs read `stop_details` only from there.
    ending |= {key: value for key, value in message.items() if key not in _START_FIELDS}
    docs: list[Doc] = [{"type": "message_start", "message": start}]
    for index, block in enumerate(blocks):
        docs += block_events(index, block)
    docs.append({"type": "message_delta", "delta": ending, "usage": message.get("usage")})
    return [frame_of(doc) for doc in (*docs, {"type": "message_stop"})]


def block_events(index: int, block: Doc) -> list[Doc]:
    start, deltas = dict(block), []
    if block.get("type") == "text":
        citations = as_objects(block.get("citations"))
        deltas = [{"type": "citations_delta", "citation": citation} for citation in citations]
        deltas.append({"type": "text_delta", "text": text_in(block)})
        start |= {"text": "", "citations": []} if citations else {"text": ""}
    elif block.get("type") == "thinking":
        start |= {key: "" for key in ("thinking", "signature") if key in block}
        deltas = [
            {"type": f"{k}_delta", k: as_text(block.get(k))} for k in ("thinking", "signature")
        ]
    elif type(block.get("input")) is dict:
        start["input"] = {}
        deltas = [{"type": "input_json_delta", "partial_json": dump_text(block["input"])}]
    return [
        {"type": "content_block_start", "index": index, "content_block": start},
        *({"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": index},
    ]


def fold(events: Iterable[Doc]) -> Doc:
    message: Doc = {}
    blocks: dict[int, Doc] = {}
    pieces: dict[tuple[int, str], list[str]] = {}
    for event in events:
        match event.get("type"):
            case "message_start":
                message = event["message"]
            case "content_block_start":
                blocks[event["index"]] = event["content_block"]
            case "content_block_delta" if event["delta"]["type"] in DELTA_FIELDS:
                source, target = DELTA_FIELDS[event["delta"]["type"]]
                piece = as_text(event["delta"].get(source))
                pieces.setdefault((event["index"], target), []).append(piece)
                _add_unknown(blocks[event["index"]], event["delta"], source)
            case "content_block_delta" if citation := event["delta"].get("citation"):
                block = blocks[event["index"]]
                block["citations"] = [*as_objects(block.get("citations")), citation]
            case "content_block_delta":
                _add_unknown(blocks[event["index"]], event["delta"])
            case "message_delta":
                beside = event.keys() - {"delta", *_START_FIELDS}
                message |= {key: event[key] for key in sorted(beside) if event[key] is not None}
                message |= event["delta"]
                usage = as_object(event.get("usage"))
                message["usage"] |= {key: n for key, n in usage.items() if n is not None}
    for block in blocks.values():
        block |= {key: "".join(value) for key, value in block.items() if type(value) is Pieces}
    for (index, field), parts in pieces.items():
        text = "".join(parts)
        if field == "signature":
            blocks[index][field] = next(filter(None, reversed(parts)), blocks[index].get(field, ""))
        elif field != "input":
            blocks[index][field] = as_text(blocks[index].get(field)) + text
        elif is_cut(text):
            del blocks[index]  # `input` must be an object, and half a call must never run
        else:
            blocks[index][field] = as_input(text)
    content = list(blocks.values())
    if (
        message.get("stop_reason") == "max_tokens"
        and content[-1:]
        and content[-1].get("input") == {}
    ):
        content.pop()  # the token limit cut this call off before its input
    return message | {"content": content}


def _add_unknown(block: Doc, delta: Doc, known: str = "") -> None:
    """Add a delta's other fields to its block. The strings of an unknown delta are joined.

    Text, thinking and calls are left alone, since backends refuse extra fields in them when the
    client sends them back.
    """
    if block.get("type") in ("text", "thinking", "tool_use"):
        return
    for key, value in delta.items():
        if key in ("type", known) or value is None:
            continue
        if type(value) is not str or known:
            block[key] = value
        elif type(block.get(key)) is Pieces:
            block[key].append(value)
        else:
            block[key] = Pieces([as_text(block.get(key)), value])
