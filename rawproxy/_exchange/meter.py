"""What a request is charged against its client's tokens.

The backend's final count is the price. But a client can keep that count from coming, by asking for
none or by hanging up, so the reply's text is measured too. Some replies are relayed without being
read, so the text is found in the raw bytes, by the keys under which APIs put what a model says.
"""

import re

from .._model.events import Usage

_BYTES_PER_TOKEN = 4
_BYTES_PER_TOKEN_OF_MEDIA = 1000
_PLAUSIBLE_SHARE = 10  # a count below a tenth of the estimate is a placeholder, not the last word
_KEYS = rb"content|text|delta|response|refusal|reasoning|reasoning_content|thinking|transcript"
_KEYS += rb"|arguments|partial_json"
_REST_OF_STRING = rb'((?:[^"\\]++|\\.)*+)("?)'
_SAID = re.compile(rb'"(%b)": ?"%b' % (_KEYS, _REST_OF_STRING), re.DOTALL).finditer
_LONGEST_KEY = 32  # with its punctuation


class Meter:
    """Measures one attempt's reply."""

    def __init__(self) -> None:
        self.size = 0
        self._said = 0  # bytes of text
        self._deltas = 0  # bytes under `delta`; where there are any, other events only repeat them
        self._unread = b""  # the end of the last piece, where a key or a string may have begun

    def feed(self, data: bytes) -> None:
        self.size += len(data)
        data, end = self._unread + data, 0
        for match in _SAID(data):
            key, text, closed, end = *match.groups(), match.end()
            self._said += len(text)
            self._deltas += len(text) if key == b"delta" else 0
            if not closed:
                self._unread = b'"%b":"%b' % (key, data[end:])
                return
        self._unread = data[max(end, len(data) - _LONGEST_KEY) :]

    def charge(self, prompt_tokens: int, usage: Usage, is_whole: bool) -> int:
        """`prompt_tokens` is an estimate, and `usage` the latest that the backend stated."""
        usage = usage.billed
        said = (self._deltas or self._said) // _BYTES_PER_TOKEN
        if is_whole and usage.input and usage.output * _PLAUSIBLE_SHARE >= said:
            return usage.total
        written = max(usage.output, said, self.size // _BYTES_PER_TOKEN_OF_MEDIA)
        return (usage.input or prompt_tokens) + written


def estimated_prompt(text_bytes: int, media_bytes: int) -> int:
    return text_bytes // _BYTES_PER_TOKEN + media_bytes // _BYTES_PER_TOKEN_OF_MEDIA
