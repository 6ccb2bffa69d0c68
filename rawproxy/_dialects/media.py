"""Images, documents and sound in a request: reading them, and what stands in for them."""

import base64
import binascii
from typing import Literal

from .._model import Edits
from .._model.request import Media, Prose

MediaKind = Literal["image", "document", "audio", "video"]

_SIGNATURES = {"iVBOR": "image/png", "/9j/": "image/jpeg", "R0lGOD": "image/gif"}
_SIGNATURES |= {"UklGR": "image/webp", "JVBER": "application/pdf"}


def read_media(kind: MediaKind, source: str, name: str = "", detail: str | None = None) -> Media:
    """`source` is a data URL, a web URL or bare base64."""
    if source.startswith("data:"):
        header, _, data = source.partition(",")
        media_type = true_type(data, header[5:].partition(";")[0])
    elif "://" in source[:16]:
        return Media(kind, url=source, name=name, detail=detail)
    else:
        data = source
        media_type = true_type(data, "")
        if kind == "document" and not media_type and not name.lower().endswith(".pdf"):
            media_type = "text/plain" if name else ""
    media_type = media_type or ("image/png" if kind == "image" else "application/pdf")
    return Media(kind, media_type, data, name=name, detail=detail)


def true_type(data: str, declared: str) -> str:
    """Some backends refuse a label that the bytes contradict. A WAV file begins as WebP does."""
    if declared.startswith(("text/", "audio/", "video/")):
        return declared
    return next((kind for start, kind in _SIGNATURES.items() if data.startswith(start)), declared)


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
