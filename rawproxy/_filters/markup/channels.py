"""Tokens that divide a reply into reasoning, answer and calls, as in gpt-oss's harmony."""

import re
from enum import Enum, auto

from .bodies import bracketed
from .calls import Written
from .cursor import Cursor, MalformedError, Step
from .pairs import LONGEST_HEADER


class Channel(Enum):
    """What a token says about the text that follows it."""

    REASONING = auto()
    ANSWER = auto()
    END = auto()


# None where a header follows and decides.
CHANNEL_TOKENS = {
    **dict.fromkeys(("<|start|>", "<|channel|>")),
    **dict.fromkeys(("<|end|>", "<|return|>", "<|eom|>", "<|eot|>"), Channel.END),
    # Command
    **dict.fromkeys(("<|START_RESPONSE|>", "<|START_TEXT|>"), Channel.ANSWER),
    **dict.fromkeys(("<|END_RESPONSE|>", "<|END_TEXT|>"), Channel.END),
    # Inkling
    "<|content_thinking|>": Channel.REASONING,
    "<|content_text|>": Channel.ANSWER,
    **dict.fromkeys(("<|end_message|>", "<|message_model|>"), Channel.END),
    "<|content_model_end_sampling|>": Channel.END,
    # Kimi K3
    "<|open|>response<|sep|>": Channel.ANSWER,
    **dict.fromkeys(("<|close|>response<|sep|>", "<|close|>message<|sep|>"), Channel.END),
}
_NAMES = {"analysis": Channel.REASONING, "commentary": Channel.ANSWER, "final": Channel.ANSWER}
_RECIPIENTS = {"self": Channel.REASONING, "user": Channel.ANSWER}  # Muse has no channel names


def read_channel(token: str, cursor: Cursor) -> Step[list[Written] | Channel]:
    if channel := CHANNEL_TOKENS[token]:
        return channel
    header, _ = yield from cursor.until("<|message|>", limit=LONGEST_HEADER)
    if recipient := re.search(r"to=([\w.-]+)", header):
        if recipient[1] in _RECIPIENTS:
            return _RECIPIENTS[recipient[1]]
        if (yield from cursor.sees("<atem:")):  # markup that names the tool again
            return Channel.ANSWER
        return [Written(recipient[1], (yield from bracketed(cursor)), cursor.offset)]
    if name := next((word for word in re.findall(r"\w+", header) if word in _NAMES), None):
        return _NAMES[name]
    raise MalformedError
