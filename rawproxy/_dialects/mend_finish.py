"""Holds back a finish reason that the rest of the stream may yet prove wrong.

Some gateways put a normal finish reason on chunks that come before the answer, and a client that
stops at the first reason loses that answer. `Mender.doubts` says which reasons are suspect. Any
other reason leaves at once, because a healthy stream must not wait.
"""

from .._model import Doc, Edits, Repair
from .._wire.frame import Frame


class EarlyFinish:
    """Holds a frame with a doubted finish reason, and the frames after it, in order.

    If content or another reason follows, the held reason is withdrawn. If the stream ends instead,
    the frames leave with their bytes unchanged.
    """

    def __init__(self, edits: Edits) -> None:
        self._edits = edits
        self._doubted: tuple[Frame, Doc, Doc] | None = None
        self._frames: list[Frame] = []

    @property
    def is_held(self) -> bool:
        return self._doubted is not None

    def hold(self, frame: Frame, holder: Doc, **unfinished: object) -> None:
        """`unfinished` has the values that take the reason out of `holder`. `...` removes a key."""
        self._doubted = frame, holder, unfinished

    def withdraw(self) -> None:
        if self._doubted:
            (frame, holder, unfinished), self._doubted = self._doubted, None
            holder |= unfinished
            for key in [key for key, value in unfinished.items() if value is ...]:
                del holder[key]
            frame.raw = None
            self._edits.repair(Repair.FINISH_REASON)

    def confirm(self) -> None:
        self._doubted = None

    def gate(self, frames: list[Frame]) -> list[Frame]:
        """The frames that may leave now. Every frame of the stream has to pass through here."""
        if self._doubted:
            self._frames += frames
            return []
        if self._frames:
            frames, self._frames = self._frames + frames, []
        return frames
