"""Identifiers: fresh ones for replies, stable ones for anything a prompt cache will see."""

import hashlib
import os


def fresh_id(prefix: str) -> str:
    return prefix + os.urandom(12).hex()


def digest(*parts: str) -> str:
    """32 hex digits that depend only on `parts`."""
    text = "\0".join(parts).encode("utf-8", "surrogatepass")
    return hashlib.blake2b(text, digest_size=16).hexdigest()
