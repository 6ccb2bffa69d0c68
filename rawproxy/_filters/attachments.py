"""Puts a note in the place of attachments that a backend has refused.

Clients send their whole history with every turn, so one refused file, or too many screenshots,
would otherwise end a conversation for good. An attachment is known by a fingerprint and not by its
age, so the same ones go on every turn, and the prompt cache keeps hitting.
"""

from msgspec.structs import replace

from .._model import Adjustments, Edits
from .._model.request import Media, Message, Part, Prose, Result


def fingerprint(media: Media) -> int:
    return hash(media.data or media.url or media.file_id) & 0xFFFFFFFF


def newest_turn(messages: list[Message]) -> int:
    """The position of the first message that the model has not yet answered."""
    asked = max((at for at, message in enumerate(messages) if message.role == "user"), default=0)
    return max((at + 1 for at in range(asked) if messages[at].role == "assistant"), default=0)


def with_notes(messages: list[Message], changes: Adjustments, edits: Edits) -> list[Message]:
    """Returns `messages` itself if it holds none of those attachments."""
    newest, refused = newest_turn(messages), set(changes.without_attachments)

    def noted(part: Part, is_earlier: bool) -> Part:
        if type(part) is Result:
            inner = [noted(each, is_earlier) for each in part.parts]
            return part if inner == part.parts else replace(part, parts=inner, raw=None)
        if type(part) is not Media:
            return part
        if part.kind in changes.without_media or (is_earlier and fingerprint(part) in refused):
            edits.drop(part.kind)
            return _note(part)
        return part

    history = messages
    for position, message in enumerate(messages):
        parts = [noted(part, position < newest) for part in message.parts]
        if message.role == "user" and parts != message.parts:
            history = list(messages) if history is messages else history
            history[position] = replace(message, parts=parts, edited=True)
    return history


def _note(media: Media) -> Prose:
    label = f"{media.kind} {media.name or media.url or media.file_id}".strip()
    note = f"[{label} left out: the backend refused the request while it was there]"
    return Prose("\n".join(filter(None, (media.caption, note))), media.cache)
