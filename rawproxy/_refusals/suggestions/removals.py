"""Suggests leaving out fields that a refusal names. Being named does not make one expendable."""

from collections.abc import Iterator

from msgspec.structs import replace

from ..change import Change, harmless, lossy, removing
from ..phrases import UNKNOWN, UNSUPPORTED
from ..refusal import Refusal

# What these say is true of one conversation's request, and may not be of the next.
_OF_CONTENT = ("cache_control", "strict")


def of_fields(refusal: Refusal) -> Iterator[list[Change]]:
    named = [path for path in refusal.names.paths if _is_removable(path, refusal)]
    innermost = [path for path in named if not any(other.startswith(f"{path}.") for other in named)]
    innermost.sort(key=lambda path: _precedence(path, refusal))
    tuning = [path for path in innermost if _is_under(path, refusal.fields.tuning)]
    # A validator lists all the fields that it does not know. But a tuning field may be listed as
    # one that it does know, so those go one at a time.
    others = [path for path in innermost if path not in tuning]
    if others[1:] and refusal.says(UNKNOWN):
        yield [_removal(path, refusal) for path in others]
    for path in innermost + [path for path in named if path not in innermost]:
        yield [_removal(path, refusal)]
    if tuning[1:]:
        gist = refusal.evidence.gist
        yield [replace(_removal(path, refusal), guessed_for=gist) for path in tuning]


def _is_removable(path: str, refusal: Refusal) -> bool:
    fields, names = refusal.fields, refusal.names
    if _is_under(path, fields.tuning):
        # In `messages.1.content.0.thinking`, the word does not mean the setting.
        is_named = names.has_setting(path) if path in fields.tuning else names.has(path)
        is_wanted = is_named and not refusal.is_about_history
    elif not names.has_set_off(path):
        return False
    elif _is_under(path, fields.hints):
        is_wanted = True
    else:
        # A backend that knows `store`, but will not turn it off, would keep the conversation.
        is_wanted = refusal.says(UNKNOWN if "." in path or _is_off(path, refusal) else UNSUPPORTED)
    return is_wanted and not refusal.forbidden.keeps(path, refusal.doc)


def _is_off(path: str, refusal: Refusal) -> bool:
    return path == "store" and refusal.doc[path] is False


def _precedence(path: str, refusal: Refusal) -> tuple[bool, int, int]:
    """First the refusal's `param`. Of settings that clash, the one that matters least goes."""
    worth = 2 if _is_under(path, refusal.fields.reasoning) else path.endswith("temperature")
    is_clash = not refusal.says(UNKNOWN)
    return path != refusal.evidence.details[0], worth if is_clash else 0, refusal.names.rank(path)


def _removal(path: str, refusal: Refusal) -> Change:
    if _is_under(path, refusal.fields.hints):
        return harmless(removing(path))
    return lossy(removing(path), of_conversation=any(name in path for name in _OF_CONTENT))


def _is_under(path: str, paths: tuple[str, ...]) -> bool:
    return any(path == each or path.startswith(f"{each}.") for each in paths)
