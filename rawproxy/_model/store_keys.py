"""The name of every entry in the store.

These are a stored format: replicas of different releases share them in Redis, and they outlast an
upgrade. So a key's spelling and the form of its value never change. `tests/formats` has samples.

A `scope` names a client's key. A `client` is a named client's name, which outlasts its key.
"""

from .ids import digest

REDIS_PREFIX = "rawproxy:1:"  # 1 is the version of all the keys and values below


# A backend's keys. The values are the JSON of a Cooldown, and of a table of those by model.


def key_cooldown(key_id: str) -> str:
    return f"key:{key_id}"


def key_cooldowns_by_model(key_id: str) -> str:
    return f"key-models:{key_id}"


# A named client's counters, and the sorted sets of its requests under way.


def requests_this_minute(client: str, only_counts: bool) -> str:
    return f"{'counts' if only_counts else 'requests'}:{client}"


def requests_under_way(client: str, only_counts: bool) -> str:
    return f"{'counts-open' if only_counts else 'open'}:{client}"


def tokens_on(client: str, day: int) -> str:
    """`day` counts from 1970, in UTC."""
    return f"tokens:{client}:{day}"


# Turns that the proxy stores, and turns that a backend stores.


def turn(scope: str, response_id: str) -> str:
    """Holds the JSON list of the turn's blocks, and the id of the turn before."""
    return f"response:{scope}:{response_id}"


def block_of_items(scope: str, name: str) -> str:
    """Holds a JSON array of items. The name is the start of its SHA-256."""
    return f"items:{scope}:{name}"


def owner(stored_id: str) -> str:
    """Holds the scope that made a backend's response or item."""
    return f"owner:{digest(stored_id)}"


def made_in_background(stored_id: str) -> str:
    """Holds nothing. The key exists if the backend wrote the response after its request ended."""
    return f"background:{digest(stored_id)}"


# One conversation. Every key below is stored under the prefix that this function returns.


def conversation_prefix(scope: str, conversation: str) -> str:
    return f"{scope}:{conversation}:"


# Set once a conversation has saved reasoning. If it is absent, the other look-ups are skipped.
HAS_REASONING = "has-notes"
# Set once a reply has had a signature on its text, so that turns without calls are looked up too.
SIGNS_TEXT = "signs-text"
# Holds, by the digest of a backend's URL, the names of the habits that its replies have shown.
HABITS = "habits"
TEXT_TURN_PREFIX = "text:"


def preferred_key(upstream: str) -> str:
    """Holds the id of the backend key that has this conversation's prompt cache."""
    return f"key-of:{upstream}"


def reasoning_of_call(call_id: str) -> str:
    """Holds the reasoning of the turn that began with this call, as pairs of text and seal."""
    return f"call:{call_id}"


def reasoning_of_call_at(calls_before: int, name: str) -> str:
    """Like `reasoning_of_call`, for clients that do not send a call's id back."""
    return f"turn:{calls_before}:{name}"


def reasoning_of_text_turn(turns_before: int) -> str:
    """Like `reasoning_of_call`, for a turn without calls. The first pair holds its opening text."""
    return f"{TEXT_TURN_PREFIX}{turns_before}"


def seal_issuer(sealed: str) -> str:
    """Holds the issuer of a signature or ciphertext that the client carries in its native form."""
    return f"seal:{digest(sealed)}"
