"""Knows whether Markdown prose is inside code, where markup is an example and not a call."""

import re

_FENCE = re.compile(r"`{3,}|~{3,}")
_HEAD_KEPT = 64


class Fences:
    def __init__(self) -> None:
        self._fence = ""  # the mark that opened the current block
        self._head = ""  # of the current line, without its indentation
        self._backticks = 0  # in the current line

    @property
    def in_code(self) -> bool:
        return bool(self._fence) or self._backticks % 2 == 1

    def feed(self, text: str) -> None:
        *lines, rest = text.split("\n")
        for line in lines:
            self._add(line)
            self._end_line()
        self._add(rest)

    def _add(self, text: str) -> None:
        self._backticks += text.count("`")
        if len(self._head) < _HEAD_KEPT:
            self._head = (self._head + text).lstrip()[:_HEAD_KEPT]

    def _end_line(self) -> None:
        if mark := _FENCE.match(self._head):
            if not self._fence:
                is_inline = self._backticks > mark[0].count("`")
                self._fence = "" if is_inline else mark[0]
            elif mark[0].startswith(self._fence) and not self._head[mark.end() :].strip():
                self._fence = ""
        self._head, self._backticks = "", 0
