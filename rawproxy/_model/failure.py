"""The one exception that crosses layers. Each dialect knows how to word it for its clients."""

import re
from enum import Enum, auto

from .aliases import Doc, Headers

# How much of a message is examined. Vendors put the cause first, and the rest may echo the prompt.
_WORDS_READ = 4000
_ECHO = re.compile(r"""['"]input['"]:|input_value=""")


class Origin(Enum):
    PROXY = auto()  # the proxy refused the request
    BACKEND = auto()  # the backend refused the request
    NETWORK = auto()  # a connection failed or a reply was cut; another try may work
    UNUSABLE = auto()  # a time-out, a bad certificate, a reply in no known form


class Failure(Exception):
    """An error on its way to a client, or to the retry loop.

    `origin` says who is at fault. A backend's error also keeps its original body and headers, so
    that a client of the same dialect can be given them unchanged.
    """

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
        self.has_status = True  # false if the backend gave no status, so that `status` is a guess
        self.is_overflow = False  # the prompt does not fit the model's context
        self.overflow_tokens: tuple[int, int] | None = None  # the sizes of prompt and context
        # The backend's own error, for a client of the same dialect.
        self.dialect = ""
        self.body: Doc | None = None
        self.verbatim: bytes | None = None
        self.pass_verbatim = False  # `verbatim` goes to the client whatever its shape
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
        """Whether the proxy itself is short of memory, which no other attempt can cure."""
        return self.origin is Origin.PROXY and self.code in ("out_of_memory", "memory_bytes_limit")

    def reword(self, message: str) -> None:
        self.message = message
        self.body = self.verbatim = None

    def clear_traceback(self) -> None:
        """Drop the traceback and the chained errors, to break a reference cycle.

        Their stack frames hold the whole request, and one of those frames holds this failure.
        """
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
