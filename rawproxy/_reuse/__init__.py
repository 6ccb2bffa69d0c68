"""Reuses the work on a conversation's last request for its next one.

An agent sends its whole history with every turn, and only the end of it is new. So the start of the
history is kept in two forms: parsed (parsed.py), and written for a backend (written.py). Both are
only shortcuts. Each must give exactly what the plain way gives, or decline, and the rest of the
proxy sees them only as optional functions. `LastTurns` is all that it imports.
"""

from .last_turns import LastTurns

__all__ = ["LastTurns"]
