"""Mends the parts of a history that would get every later request refused."""

from msgspec.structs import replace

from .._dialects.record import HistoryRules
from .._model import Edits, Repair
from .._model.request import Call, Message, Prose
from .._wire.arguments import arguments_object
from .._wire.json import dump_text, is_object


def mend_parts(messages: list[Message], rules: HistoryRules, edits: Edits) -> list[Message]:
    """Mend the few parts that a backend of the client's own dialect would refuse."""
    mended = messages
    for position, message in enumerate(messages):
        parts = message.parts
        if rules.parses_arguments and message.role == "assistant":
            parts = [_with_valid_arguments(p, edits) if type(p) is Call else p for p in parts]
        elif rules.refuses_blank_text and message.raw:
            parts = [part for part in parts if type(part) is not Prose or part.text.strip()]
        if parts != message.parts:
            mended = list(messages) if mended is messages else mended
            mended[position] = replace(message, parts=parts, edited=True)
    return mended


def valid_arguments(call: Call, edits: Edits) -> str:
    """A past call's arguments as a JSON object, since backends refuse broken JSON in a history."""
    if is_object(call.arguments):
        return call.arguments
    edits.repair(Repair.HISTORY_ARGUMENTS)
    return dump_text(arguments_object(call.arguments))


def _with_valid_arguments(call: Call, edits: Edits) -> Call:
    if not call.id or is_object(call.arguments):
        return call
    return replace(call, arguments=valid_arguments(call, edits))
