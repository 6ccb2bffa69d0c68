"""Every repair by name. The log, the metrics, `check` and docs/repairs.md all use this list."""

from enum import StrEnum


class Repair(StrEnum):
    # Transport and framing
    CHUNK_TERMINATOR = "chunk-terminator"
    CONTENT_TYPE = "content-type"
    JSON_FOR_STREAM = "json-for-stream"
    STREAM_FOR_JSON = "stream-for-json"
    BYTE_ORDER_MARK = "byte-order-mark"
    DATA_SPACE = "data-space"
    DATA_PREFIX = "data-prefix"
    LINE_ENDING = "line-ending"
    BLANK_LINE = "blank-line"
    MULTI_LINE_DATA = "multi-line-data"
    JOINED_FRAMES = "joined-frames"
    EVENT_NAME = "event-name"
    ENCODING = "encoding"
    UNPARSED_FRAME = "unparsed-frame"
    STRAY_FRAME = "stray-frame"
    ENVELOPE = "envelope"

    # The shape of a reply
    REPLY_ID = "reply-id"
    REPLY_FIELDS = "reply-fields"
    ROLE = "role"
    CONTENT_PARTS = "content-parts"
    EXTRA_CHOICE = "extra-choice"
    LIST_INDEX = "list-index"
    MISSING_START = "missing-start"
    CONTENT_IN_START = "content-in-start"
    BLOCK_EVENTS = "block-events"
    BLOCK_INDEX = "block-index"
    ITEM_ID = "item-id"
    SEQUENCE_NUMBER = "sequence-number"
    FINAL_OUTPUT = "final-output"
    USAGE = "usage"
    FINISH_REASON = "finish-reason"
    MISSING_FINISH = "missing-finish"
    MISSING_DONE = "missing-done"
    CUT_FINISHED = "cut-finished"

    # Tool calls
    TOOL_INDEX = "tool-index"
    TOOL_ID = "tool-id"
    TOOL_NAME = "tool-name"
    TOOL_TYPE = "tool-type"
    TOOL_ARGUMENTS = "tool-arguments"
    TOOL_ARGUMENTS_RESENT = "tool-arguments-resent"
    ARGUMENT_TYPES = "argument-types"
    JOINED_CALLS = "joined-calls"
    LEGACY_FUNCTION_CALL = "legacy-function-call"
    CALL_AS_TEXT = "call-as-text"
    CALL_RETRIED = "call-retried"

    # Requests. These must stay last, because OF_REQUESTS takes everything from here on.
    REQUEST_ENCODING = "request-encoding"
    MISSING_RESULT = "missing-result"
    ORPHAN_RESULT = "orphan-result"
    LATE_RESULT = "late-result"
    HISTORY_ARGUMENTS = "history-arguments"
    REASONING_RESTORED = "reasoning-restored"


OF_REQUESTS = frozenset([*Repair][[*Repair].index(Repair.REQUEST_ENCODING) :])


class Edits:
    """What one exchange repaired, what it had to drop, and what it expressed differently."""

    __slots__ = ("changed", "dropped", "inlined_bytes", "repairs")

    def __init__(self) -> None:
        self.repairs: dict[Repair, int] = {}
        self.dropped: dict[str, int] = {}
        self.changed: dict[str, int] = {}
        self.inlined_bytes = 0  # the size of the schemas that were inlined in place of references

    def add(self, other: "Edits") -> None:
        self.changed |= other.changed
        for repair, count in other.repairs.items():
            self.repairs[repair] = self.repairs.get(repair, 0) + count
        for name, count in other.dropped.items():
            self.dropped[name] = self.dropped.get(name, 0) + count

    def change(self, what: str) -> None:
        self.changed[what] = 1

    def repair(self, name: Repair) -> None:
        self.repairs[name] = self.repairs.get(name, 0) + 1

    def drop(self, what: str, count: int = 1) -> None:
        self.dropped[what] = self.dropped.get(what, 0) + count
