"""Tokens that divide a reply into reasoning, answer and calls, as in gpt-oss's harmony.

https://cookbook.openai.com/article/harmony
"""

import re
from enum import Enum, auto

from .bodies import bracketed
from .calls import Context, Form, Tools, Written
from .cursor import Cursor, MalformedError, Step
from .pairs import LONGEST_HEADER, Pairs


class Channel(Enum):
    """What a token says about the text that follows it."""

    REASONING = auto()
    ANSWER = auto()
    END = auto()


# The channel that each token starts. None means that a header follows and names the channel.
CHANNEL_TOKENS = {
    **dict.fromkeys(("<|start|>", "<|channel|>")),
    **dict.fromkeys(("<|end|>", "<|return|>", "<|eom|>", "<|eot|>"), Channel.END),
    # Command
    **dict.fromkeys(("<|START_RESPONSE|>", "<|START_TEXT|>"), Channel.ANSWER),
    **dict.fromkeys(("<|END_RESPONSE|>", "<|END_TEXT|>"), Channel.END),
    # Inkling
    "<|content_thinking|>": Channel.REASONING,
    **dict.fromkeys(("<|content_text|>", "<|content_tool_error|>"), Channel.ANSWER),
    "<|content_invoke_tool_text|>": Channel.ANSWER,
    **dict.fromkeys(("<|end_message|>", "<|message_model|>"), Channel.END),
    "<|content_model_end_sampling|>": Channel.END,
    # Kimi K3
    "<|open|>response<|sep|>": Channel.ANSWER,
    **dict.fromkeys(("<|close|>response<|sep|>", "<|close|>message<|sep|>"), Channel.END),
}
_NAMES = {"analysis": Channel.REASONING, "commentary": Channel.ANSWER, "final": Channel.ANSWER}
_RECIPIENTS = {"self": Channel.REASONING, "user": Channel.ANSWER}  # Muse has no channel names
# Beam names the tool as harmony does, and then writes keys and bare values.
_BEAM = Pairs("", "<rfl:parameter name=", ">", "", "</rfl:parameter>", padded=True)
_MESSAGE = Form("<|start|>", "<|call|>")


def read_channel(token: str, cursor: Cursor, tools: Tools) -> Step[list[Written] | Channel]:
    if channel := CHANNEL_TOKENS[token]:
        return channel
    header, _ = yield from cursor.until("<|message|>", limit=LONGEST_HEADER)
    if recipient := re.search(r"to=([\w.-]+)", header):
        if recipient[1] in _RECIPIENTS:
            return _RECIPIENTS[recipient[1]]
        if (yield from cursor.sees("<atem:")):  # markup that names the tool again
            return Channel.ANSWER
        return [(yield from _call(recipient[1], cursor, tools))]
    if name := next((word for word in re.findall(r"\w+", header) if word in _NAMES), None):
        return _NAMES[name]
    raise MalformedError


def _call(name: str, cursor: Cursor, tools: Tools) -> Step[Written]:
    if not (yield from cursor.sees(_BEAM.key_start)):
        return Written(name, (yield from bracketed(cursor)), cursor.offset)
    context = Context(tools, _MESSAGE, (_MESSAGE.opening,), (_MESSAGE.closing, "<|end|>"))
    arguments = yield from _BEAM.arguments(cursor, context, context.schema(name))
    # Only the end of the message shows that no more arguments were to come.
    if not (yield from cursor.sees(*context.closings)):
        raise MalformedError
    return Written(name, arguments, cursor.offset)
