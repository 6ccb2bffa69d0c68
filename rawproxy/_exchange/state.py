"""The state of an exchange, and every way in which it can change.

Each side has a state machine of its own, as in h11. The client's moves forward, except that it
can step back from COMMITTED to RESUMED. The backend's goes round once for each attempt.
"""

import math
from enum import StrEnum, auto

import trio


class ClientState(StrEnum):
    SILENT = auto()  # it has been sent nothing, so an error can still have its status
    OPENED = auto()  # a keepalive has fixed the status, but another attempt may follow
    COMMITTED = auto()  # it has content, so a failure is final unless the reply hands over
    RESUMED = auto()  # it has a failed attempt's content, and one further attempt adds to that
    ENDING = auto()  # the terminal event is on its way
    SERVED = auto()  # it has the whole reply, and may hang up
    CLOSED = auto()  # it will be sent nothing more


class BackendState(StrEnum):
    IDLE = auto()  # between attempts
    ASKED = auto()  # its status line is awaited
    REPLYING = auto()
    STOPPED = auto()  # the proxy is shutting down, so no attempt follows


class Step(StrEnum):
    ATTEMPT = auto()
    STATUS = auto()
    ATTEMPT_OVER = auto()
    STOP = auto()
    KEEPALIVE = auto()
    CONTENT = auto()
    HANDOVER = auto()
    TERMINAL = auto()
    DELIVERED = auto()
    CLOSE = auto()


_C, _B = ClientState, BackendState
UNFINISHED = (_C.SILENT, _C.OPENED, _C.COMMITTED, _C.RESUMED)
_DONE = (_C.SERVED, _C.CLOSED)
# For each step, the states that it may leave and where each leads.
_CLIENT = {
    Step.KEEPALIVE: {state: state for state in UNFINISHED} | {_C.SILENT: _C.OPENED},
    Step.CONTENT: dict.fromkeys(UNFINISHED, _C.COMMITTED),
    Step.HANDOVER: {_C.COMMITTED: _C.RESUMED},
    # ENDING may repeat, since an interruption can land while the terminal event is held back.
    Step.TERMINAL: dict.fromkeys((*UNFINISHED, _C.ENDING), _C.ENDING),
    Step.DELIVERED: {_C.ENDING: _C.SERVED},
    Step.CLOSE: dict.fromkeys(_C, _C.CLOSED),
}
_BACKEND = {
    Step.ATTEMPT: {_B.IDLE: _B.ASKED},
    Step.STATUS: {_B.ASKED: _B.REPLYING, _B.STOPPED: _B.STOPPED},
    Step.ATTEMPT_OVER: {_B.ASKED: _B.IDLE, _B.REPLYING: _B.IDLE, _B.STOPPED: _B.STOPPED},
    Step.STOP: dict.fromkeys(_B, _B.STOPPED),
}


class State:
    def __init__(self) -> None:
        self.client = ClientState.SILENT
        self.backend = BackendState.IDLE

    def take(self, step: Step) -> None:
        """Raises KeyError for a step that cannot happen now, which is a bug."""
        if moves := _CLIENT.get(step):
            self.client = moves[self.client]
        else:
            self.backend = _BACKEND[step][self.backend]

    @property
    def may_retry(self) -> bool:
        return self.client in (_C.SILENT, _C.OPENED) and self.backend is not _B.STOPPED

    @property
    def may_hand_over(self) -> bool:
        return self.client is _C.COMMITTED and self.backend is _B.IDLE

    @property
    def awaits_backend(self) -> bool:
        return self.client in UNFINISHED and self.backend is not _B.STOPPED

    @property
    def is_served(self) -> bool:
        return self.client in _DONE


class Times:
    """When each side was last heard from. The pump notes these, and the watch reads them."""

    def __init__(self) -> None:
        self.now = trio.lowlevel.current_clock().current_time  # the poller's thread can call this
        self.began = self.last_read = self.last_write = self.now()
        self.status_at = math.inf  # when the latest attempt's good status line came
