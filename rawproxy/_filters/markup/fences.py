"""Knows whether Markdown prose is inside code, where markup is an example and not a call.

https://spec.commonmark.org/0.30/#fenced-code-blocks
"""

import re

# A fence may stand inside a quotation or on a list item.
_FENCE = re.compile(r"(?:>\s*|[-*+]\s+|\d+[.)]\s+)*(`{3,}|~{3,})")
_RUNS = re.compile(r"`+|[^`]+")
_HEAD_KEPT = 64
_CODE_INDENT = 4


class Fences:
    """Follows streaming Markdown far enough to know its fenced, indented and inline code."""

    def __init__(self) -> None:
        self._fence = ""  # the mark that opened the current block
        self._head = ""  # the start of the current line, without its indentation
        self._span = 0  # how many backticks opened the current inline span
        self._run = 0  # backticks at the very end of the text so far
        self._indent = 0  # the current line's indentation
        self._in_paragraph = False  # indented code cannot interrupt a paragraph

    @property
    def in_code(self) -> bool:
        return bool(self._fence or self._span_after_run())

    @property
    def indented(self) -> bool:
        """In an indented code block, or at the start of a line that looks like one."""
        return self._indent >= _CODE_INDENT and not (self._in_paragraph and self._head)

    def feed(self, text: str) -> None:
        *lines, rest = text.split("\n")
        for line in lines:
            self._add(line)
            self._end_line()
        self._add(rest)

    def _span_after_run(self) -> int:
        return 0 if self._run == self._span else self._span or self._run

    def _add(self, text: str) -> None:
        if len(self._head) < _HEAD_KEPT:
            if not self._head:
                space = text[: len(text) - len(text.lstrip())]
                self._indent += len(space.replace("\t", " " * _CODE_INDENT))
            self._head = (self._head + text).lstrip()[:_HEAD_KEPT]
        if not self._run and "`" not in text:
            return
        for piece in _RUNS.findall(text):
            if piece[0] == "`":
                self._run += len(piece)
            else:
                self._span, self._run = self._span_after_run(), 0

    def _end_line(self) -> None:
        if mark := _FENCE.match(self._head):
            if not self._fence:
                is_inline = mark[1][0] == "`" and not self._span_after_run()
                self._fence = "" if is_inline else mark[1]
            elif mark[1].startswith(self._fence) and not self._head[mark.end() :].strip():
                self._fence = ""
        self._in_paragraph = bool(self._head) and not self.indented
        self._head, self._span, self._run, self._indent = "", 0, 0, 0
