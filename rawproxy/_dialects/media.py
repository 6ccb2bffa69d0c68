"""Reads images, documents and audio, and replaces those that a backend cannot take with text."""

import base64
import binascii
import re
from typing import Literal
from urllib.parse import unquote_to_bytes

from .._model import Edits
from .._model.request import Media, Prose

MediaKind = Literal["image", "document", "audio", "video"]

_SIGNATURES = {"iVBOR": "image/png", "/9j/": "image/jpeg", "R0lGOD": "image/gif"}
_SIGNATURES |= {"UklGR": "image/webp", "JVBER": "application/pdf"}
USUAL_TYPES = {"image": "image/png", "document": "application/pdf"}
USUAL_TYPES |= {"audio": "audio/wav", "video": "video/mp4"}
_KINDS: dict[str, MediaKind] = {"image": "image", "audio": "audio", "video": "video"}
_USUAL_NAMES = {"audio/mpeg": "audio/mp3", "audio/x-wav": "audio/wav", "image/jpg": "image/jpeg"}
_BY_ENDING = {
    **{ending: f"image/{ending}" for ending in ("png", "jpeg", "webp", "gif", "heic", "heif")},
    **{ending: f"audio/{ending}" for ending in ("wav", "mp3", "aac", "ogg", "flac", "aiff")},
    **{ending: f"video/{ending}" for ending in ("mp4", "mpeg", "webm", "avi", "wmv")},
    **{ending: f"text/{ending}" for ending in ("html", "csv", "xml", "css")},
    "jpg": "image/jpeg",
    "m4a": "audio/mp4",
    "mov": "video/quicktime",
    "mpg": "video/mpeg",
    "txt": "text/plain",
    "md": "text/plain",
    "json": "text/plain",
    "pdf": "application/pdf",
}
_IS_TEXT_TYPE = re.compile(r"application/(.*json|.*xml|.*script|x-python.*|.*yaml|rtf)").fullmatch


def read_media(kind: MediaKind, source: str, name: str = "", detail: str | None = None) -> Media:
    """`source` is a data URL, a web URL or bare base64."""
    if source.startswith("data:"):
        header, _, data = source.partition(",")
        if ";base64" not in header.lower() and not true_type(data, ""):
            data = base64.b64encode(unquote_to_bytes(data.encode("utf-8", "replace"))).decode()
        media_type = true_type(data, _usual_name(header[5:]))
    elif "://" in source[:16]:
        return Media(kind, url=source, name=name, detail=detail)
    else:
        data = source
        media_type = true_type(data, "")
        if kind == "document" and name and not (media_type or name.lower().endswith(".pdf")):
            media_type = "text/plain" if _holds_text(data) else "application/octet-stream"
    media_type = media_type or USUAL_TYPES[kind]
    return Media(kind, media_type, data, name=name, detail=detail)


def labelled_media(label: str, data: str, name: str = "") -> Media:
    """Media whose kind has to be inferred from its media type, `label`."""
    media_type = true_type(data, _usual_name(label))
    return Media(_KINDS.get(media_type.partition("/")[0], "document"), media_type, data, name=name)


def _usual_name(label: str) -> str:
    label = label.lower().partition(";")[0]
    return "text/plain" if _IS_TEXT_TYPE(label) else _USUAL_NAMES.get(label, label)


def _holds_text(data: str) -> bool:
    try:
        return 0 not in base64.b64decode(data)
    except ValueError:
        return False


def true_type(data: str, declared: str) -> str:
    """The media type that base64 `data` shows by its first bytes, or else the declared type.

    Some backends refuse a type that the bytes contradict. Text, audio and video keep their declared
    type, since a WAV file, for one, begins with the same bytes as a WebP image.
    """
    if declared.startswith(("text/", "audio/", "video/")):
        return declared
    return next((kind for start, kind in _SIGNATURES.items() if data.startswith(start)), declared)


def linked_type(media: Media) -> str:
    """The media type of a link, by its ending if the client gave none."""
    ending = re.split("[?#]", media.url)[0].rpartition(".")[2].lower()
    usual = "image/jpeg" if media.kind == "image" else USUAL_TYPES[media.kind]
    return media.media_type or _BY_ENDING.get(ending, usual)


def media_url(media: Media) -> str:
    return media.url or f"data:{media.media_type};base64,{media.data}"


def as_prose(media: Media, edits: Edits) -> Prose:
    """What to send in place of media that the backend cannot take: its text, or a note."""
    if text := plain_text(media):
        return Prose(text)
    edits.drop(media.kind)
    label = media.url or media.name or media.file_id or media.media_type
    return Prose(f"[{media.kind} not available to this model: {label}]")


def plain_text(media: Media) -> str:
    if not media.media_type.startswith("text/"):
        return ""
    try:
        return base64.b64decode(media.data).decode("utf-8", "replace")
    except (binascii.Error, ValueError):
        return ""
