"""Keeps a model's seals away from every backend but the one that issued them.

A seal is opaque reasoning state: a signature, or encrypted reasoning. Its issuer wants it back
unchanged, and any other backend may refuse the whole request because of it. A conversation changes
backends whenever it fails over or its user picks another model, so each attempt checks the seals in
the history afresh.

A seal that was wrapped for a client of another dialect names its issuer. A seal that was relayed in
its native form does not, so its issuer is looked up in the store, where `reasoning.py` recorded it.
If the store has no record, the seal is assumed to be this backend's own, provided that the dialect
matches. A thought that loses its seal keeps its text.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from .._dialects import DIALECTS
from .._model import Edits, Upstream, store_keys
from .._model.request import Message, Seal, Thought
from .._wire.json import dump_text

_NO_MARK = {"signature": ""}


def admit(
    messages: list[Message],
    upstream: Upstream,
    issuer: str,
    stored: Mapping[str, bytes],
    edits: Edits,
) -> list[Message]:
    """Remove the seals that this backend did not issue. Returns `messages` if nothing changes."""
    rules = DIALECTS[upstream.dialect].history

    def admitted(thought: Thought) -> Thought:
        seal = thought.seal
        if seal is None:
            return (
                _unsigned(thought, upstream, edits) if rules.refuses_unsigned_thinking else thought
            )
        origin = seal.issuer or stored.get(seal_key(seal), issuer.encode()).decode()
        wanted = upstream.signatures and upstream.thinking
        if not (wanted and seal.dialect == upstream.dialect and origin == issuer):
            edits.drop("signature")
            return Thought(thought.text)
        return Thought(thought.text, seal) if seal.issuer else thought

    result = messages
    for position, message in enumerate(messages):
        if message.role == "assistant" and Thought in map(type, message.parts):
            parts = [admitted(part) if type(part) is Thought else part for part in message.parts]
            if any(new is not old for new, old in zip(parts, message.parts, strict=True)):
                result = list(messages) if result is messages else result
                result[position] = replace(message, parts=parts, edited=True)
    return result


def _unsigned(thought: Thought, upstream: Upstream, edits: Edits) -> Thought:
    """Decide what to send for a thought that has no seal.

    Most backends that sign their thinking refuse unsigned thinking. Others speak the same dialect,
    sign nothing, and still want their thinking back.
    """
    if upstream.adjustments.unsigned_thinking and upstream.thinking:
        return thought if thought.raw else Thought(thought.text, Seal(upstream.dialect, _NO_MARK))
    wanted = (
        upstream.thinking and upstream.signatures and upstream.adjustments.unsigned_thinking is None
    )
    if thought.raw and wanted and not upstream.adjustments.rebuilt:
        return thought
    edits.drop("thinking.unsigned")
    return Thought(thought.text)


def seal_key(seal: Seal) -> str:
    """The store key under which this seal's issuer is recorded."""
    data = seal.data
    secret = data.get("signature") or data.get("encrypted_content") or data
    return store_keys.seal_issuer(secret if type(secret) is str else dump_text(secret))
