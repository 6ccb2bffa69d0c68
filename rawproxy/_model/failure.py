"""The one exception that crosses layers. Each dialect knows how to word it for its clients."""

import re
from enum import Enum, auto

from .aliases import Doc, Headers

# Vendors put the cause first; the rest can be a whole echoed prompt.
_WORDS_READ = 4000
_ECHO = re.compile(r"""['"]input['"]:|input_value=""")


class Origin(Enum):
    PROXY = auto()  # refused here
    BACKEND = auto()  # refused there
    NETWORK = auto()  # a connection failed or a reply was cut; another try may work
    UNUSABLE = auto()  # a time-out, a bad certificate, a reply in no known form


class Failure(Exception):
    def __init__(
        self,
        status: int,
        message: str,
        *,
        code: str = "",
        param: str | None = None,
        origin: Origin = Origin.PROXY,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.code = code
        self.param = param
        self.origin = origin
        self.retry_after = retry_after
        self.kind = ""  # the backend's own error type
        self.stated = True  # the status is the backend's own, and no guess
        self.is_overflow = False  # the prompt does not fit the model's context
        self.overflow_tokens: tuple[int, int] | None = None  # the prompt's and the context's
        # The backend's own error, for a client of the same dialect.
        self.dialect = ""
        self.body: Doc | None = None
        self.verbatim: bytes | None = None
        self.untouchable = False  # `verbatim` goes to the client whatever its shape
        self.headers: Headers = []

    def __str__(self) -> str:
        return self.message

    @property
    def words(self) -> str:
        """All the text that tells what kind of failure this is."""
        own_words = _ECHO.split(self.message[:_WORDS_READ], maxsplit=1)[0]
        return f"{self.code} {self.kind} {self.param or ''} {own_words}"

    @property
    def is_lack_of_memory(self) -> bool:
        """The proxy's own, which says nothing of a backend and which no other attempt can cure."""
        return self.origin is Origin.PROXY and self.code in ("out_of_memory", "memory_bytes_limit")

    def reword(self, message: str) -> None:
        self.message = message
        self.body = self.verbatim = None

    def forget_frames(self) -> None:
        """Its frames hold the whole request, and whoever keeps it is in one of them."""
        self.__traceback__ = self.__context__ = self.__cause__ = None


def invalid(path: str, problem: str) -> Failure:
    return Failure(400, f"{path}: {problem}" if path else problem, param=path or None)


def over_limit(status: int, what: str, setting: str, value: float) -> Failure:
    message = f"{what} (limits.{setting} = {value:.15g})"
    origin = Origin.UNUSABLE if status in (502, 504) else Origin.PROXY
    return Failure(status, message, code=f"{setting}_limit", origin=origin)


def out_of_memory() -> Failure:
    message = "the proxy is out of memory; lower limits.memory_bytes, or give the process more"
    return Failure(503, message, code="out_of_memory", retry_after=2)


def is_memory_error(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_memory_error, error.exceptions))
    # A new thread needs memory for its stack.
    return isinstance(error, MemoryError) or error.args == ("can't start new thread",)
