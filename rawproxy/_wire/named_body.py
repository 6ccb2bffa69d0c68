"""A body that is relayed as it is, but for the model that it names in JSON or in a form."""

import msgspec

from .census import check_fields
from .json import dumps
from .multipart import field_span

_decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_LONGEST_NAME = 1024


class NamedBody:
    def __init__(self, data: bytes, content_type: bytes, most_values: int) -> None:
        self.data = data
        self.fields: dict[str, msgspec.Raw] = {}
        self.model = ""
        self.names_two = False
        self._span = field_span(content_type, data, b"model")
        if self._span:
            self.model = data[slice(*self._span)][:_LONGEST_NAME].decode("utf-8", "replace")
            self.names_two = bool(field_span(content_type, data[self._span[1] :], b"model"))
        elif data[:_LONGEST_NAME].lstrip().startswith(b"{"):
            check_fields(data, most_values)
            self._read_fields()

    def naming(self, model: str) -> bytes:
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
