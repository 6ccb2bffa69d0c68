"""Rebuilds a history in the plain form that every backend accepts.

Each step looks only backwards, so one turn's result is a prefix of the next turn's, and the
backend's prompt cache keeps hitting.
"""

from msgspec.structs import replace

from .._model.repairs import Repair, Tally
from .._model.request import Call, Media, Message, Opaque, Part, Prose, Result, Thought, text_of
from .._model.settings import Upstream
from .._wire.json import arguments_object, dump_text, load_object
from .names import CallIds, legal_name
from .pairing import Pairs


def normalise(messages: list[Message], upstream: Upstream, tally: Tally) -> list[Message]:
    """One system message at most, whole assistant turns, and all results right after them."""
    ids = CallIds(upstream)
    history: list[Message] = []
    for message, answered in Pairs(_whole_turns(messages, upstream, tally), tally).turns():
        if not answered:
            history.append(message)
            continue
        calls: dict[int, Part] = {}
        results: list[Part] = []
        for call, result, _ in answered:
            call_id, name = ids.legal(call.id), legal_name(call.name)
            calls[id(call)] = Call(call_id, name, valid_arguments(call, tally), call.cache)
            results.append(Result(call_id, result.parts, result.error, name, result.cache))
        history.append(Message("assistant", [calls.get(id(part), part) for part in message.parts]))
        history.append(Message("user", results))
    return merge_neighbours(history) if upstream.strict_roles else history


def merge_neighbours(messages: list[Message]) -> list[Message]:
    merged: list[Message] = []
    for message in messages:
        if merged and merged[-1].role == message.role:
            merged[-1].parts += message.parts
        else:
            merged.append(Message(message.role, list(message.parts)))
    return merged


def valid_arguments(call: Call, tally: Tally) -> str:
    """Broken JSON in a history would get every later request refused."""
    if load_object(call.arguments) is not None:
        return call.arguments
    tally.repair(Repair.HISTORY_ARGUMENTS)
    return dump_text(arguments_object(call.arguments))


def _whole_turns(messages: list[Message], upstream: Upstream, tally: Tally) -> list[Message]:
    turns: list[Message] = []
    keep_cache = upstream.cache_control or (
        upstream.cache_control is None and upstream.dialect == "messages"
    )
    for message in messages:
        role, parts = message.role, _carried(message.parts, keep_cache, upstream.images, tally)
        if not parts:
            continue
        if role == "system" and turns and turns[-1].role != "system":
            # Chat templates refuse a late system message, and moving it would spoil the cache.
            cache = parts[-1].cache if type(parts[-1]) is Prose else None
            note = Prose(f"<system-message>\n{text_of(parts)}\n</system-message>", cache)
            role, parts = "user", [note, *(part for part in parts if type(part) is Media)]
        if turns and turns[-1].role == role != "user":
            turns[-1].parts += parts
        else:
            turns.append(Message(role, parts))
    return [
        t for t in turns if t.role != "assistant" or any(type(p) is not Thought for p in t.parts)
    ]


def _carried(parts: list[Part], keep_cache: bool, keep_media: bool, tally: Tally) -> list[Part]:
    carried: list[Part] = []
    for part in parts:
        if isinstance(part, Opaque):
            tally.drop(part.kind)
            continue
        if type(part) is Prose:
            if not part.text:
                continue
        elif type(part) is Result:
            part = replace(part, parts=_carried(part.parts, keep_cache, keep_media, tally))
        elif type(part) is Media and not keep_media:
            tally.drop(part.kind)
            part = Prose(f"[{part.kind} left out: this model reads only text]")
        if not isinstance(part, Thought) and part.cache and not keep_cache:
            tally.drop("cache_control")
            part = replace(part, cache=None, raw=None)
        carried.append(part)
    return carried


def mend_parts(messages: list[Message], dialect: str, tally: Tally) -> list[Message]:
    """For a backend of the client's own dialect: the few parts that it would refuse."""
    mended = messages
    for position, message in enumerate(messages):
        parts = message.parts
        if dialect == "chat" and message.role == "assistant":
            parts = [_with_valid_arguments(part, tally) for part in parts]
        elif dialect == "messages" and message.raw:
            parts = [part for part in parts if type(part) is not Prose or part.text.strip()]
        if parts != message.parts:
            mended = list(messages) if mended is messages else mended
            mended[position] = replace(message, parts=parts, edited=True)
    return mended


def _with_valid_arguments(part: Part, tally: Tally) -> Part:
    if type(part) is Call and part.id and (valid := valid_arguments(part, tally)) != part.arguments:
        return replace(part, arguments=valid)
    return part
