from typing import Any, TypeAlias

Doc: TypeAlias = dict[str, Any]  # a parsed JSON object
Headers: TypeAlias = list[tuple[bytes, bytes]]  # with names in lower case
