"""The neutral vocabulary: requests, events, failures, repairs and settings. Data only."""

from typing import Any, TypeAlias

# A parsed JSON object.
Doc: TypeAlias = dict[str, Any]
# HTTP header fields, with names in lower case.
Headers: TypeAlias = list[tuple[bytes, bytes]]
