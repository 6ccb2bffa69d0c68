"""A whole Chat completion as a stream, and the reverse."""

from collections.abc import Iterable

from ..._model import Doc
from ..._wire.frame import DONE, Frame, frame_of
from ..._wire.json import Pieces, as_object, as_objects, joined_up
from .mend import CHUNK

# For these keys a later value replaces the earlier. Other strings and lists are concatenated.
_NOT_JOINED = ("role", "type", "id", "format", "channel")


def unfold(completion: Doc) -> list[Frame]:
    choices = as_objects(completion.get("choices"))
    for choice in choices:
        if type(choice.get("message")) is dict:
            choice["delta"] = choice.pop("message")
            for position, call in enumerate(as_objects(choice["delta"].get("tool_calls"))):
                call["index"] = position
    if choices:
        completion["object"] = CHUNK
    return [frame_of(completion), Frame(DONE)]


def fold(chunks: Iterable[Doc]) -> Doc:
    completion: Doc = {}
    choices: dict[int, Doc] = {}
    for chunk in chunks:
        if "choices" not in chunk:
            continue  # an unknown event has no place in a completion
        completion |= {k: v for k, v in chunk.items() if v or k not in completion}
        for piece in chunk["choices"]:
            choice = choices.setdefault(piece["index"], {"delta": {}})
            _merge(choice["delta"], piece.pop("delta"))
            _merge(choice, {"logprobs": piece.pop("logprobs", None)})
            choice |= {k: v for k, v in piece.items() if v is not None or k not in choice}
    for choice in choices.values():
        message: Doc = {"content": None, "refusal": None, **joined_up(choice.pop("delta"))}
        choice["message"] = message
        choice["logprobs"] = joined_up(choice["logprobs"])
        if message.get("tool_calls"):
            message["tool_calls"] = _fold_calls(message["tool_calls"])
    in_order = [choices[index] for index in sorted(choices)]
    return completion | {"object": "chat.completion", "choices": in_order}


def _fold_calls(fragments: list[Doc]) -> list[Doc]:
    calls: dict[int, Doc] = {}
    for fragment in fragments:
        _merge(calls.setdefault(fragment.pop("index"), {}), fragment)
    return [joined_up(call) for call in calls.values()]


def _merge(total: Doc, delta: Doc) -> None:
    for key, value in delta.items():
        earlier = total.get(key)
        if type(value) is str and key not in _NOT_JOINED:
            if type(earlier) is not Pieces:
                total[key] = earlier = Pieces()
            earlier.append(value)
        elif type(value) is dict:
            total[key] = as_object(earlier)
            _merge(total[key], value)
        elif type(value) is list and type(earlier) is list:
            earlier += value
        elif value or earlier is None:
            total[key] = value
