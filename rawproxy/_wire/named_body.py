"""A JSON or multipart body that is forwarded unchanged, except for the name of its model."""

import msgspec

from .json import dumps
from .multipart import field_span

_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_LONGEST_NAME = 1024


class NamedBody:
    def __init__(self, data: bytes, content_type: bytes = b"") -> None:
        self.data = data
        self.fields: dict[str, msgspec.Raw] = {}
        self.model = ""
        self._span = field_span(content_type, data, b"model")
        if self._span:
            self.model = data[slice(*self._span)][:_LONGEST_NAME].decode("utf-8", "replace")
        elif is_object(data):
            self._read_fields()

    def naming(self, model: str) -> bytes:
        """The body with `model` in place of the name that it came with."""
        if self._span:
            return b"".join(
                [self.data[: self._span[0]], model.encode(), self.data[self._span[1] :]]
            )
        return dumps(self.fields | {"model": model}) if self.fields else self.data

    def _read_fields(self) -> None:
        try:
            self.fields = _decode_fields(self.data)
            self.model = msgspec.json.decode(self.fields.get("model", b'""'), type=str)
        except (ValueError, RecursionError):
            pass


def is_object(data: bytes) -> bool:
    """Whether `data` begins like a JSON object."""
    return data[:_LONGEST_NAME].lstrip().startswith(b"{")
