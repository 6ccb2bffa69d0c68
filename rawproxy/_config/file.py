"""Reads text files as editors and shells save them."""

import codecs
import re

from .._model import Doc
from .errors import ConfigError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read()
    except (OSError, ValueError) as error:
        raise ConfigError(f"cannot read the file: {getattr(error, 'strerror', error)}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return re.sub(r"\r+\n|\r", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"line {line} is not valid UTF-8; save the file as UTF-8") from None


def read_toml(path: str) -> Doc:
    import tomllib

    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if re.search("[\u201c\u201d\u2018\u2019]", text):
            hint = "; replace typographic quotes with plain ones"
        elif "Invalid value" in str(error):
            hint = "; put text in quotes, and write true and false in lower case"
        elif "'\\'" in str(error) or "hex" in str(error):
            hint = "; put a Windows path in single quotes"
        raise ConfigError(f"not valid TOML: {error}{hint}") from None
