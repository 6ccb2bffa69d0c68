"""AI Studio's and Vertex's URLs, which name the model and the kind of reply."""

import re

from ..._model.request import Request

# What clients put before `/models`. Plain `/v1` is left out, since every dialect uses it.
ROOT = re.compile(
    r"/v1(?:alpha|beta)\d?(?!/openai/)(?=/(?!projects/|publishers/))"
    r"|(?:/v1(?:beta1)?)?(?:/projects/[^/]+/locations/[^/]+)?/publishers/(?P<owner>[^/]+)(?=/models)"
)
_STUDIO = "generativelanguage.googleapis.com"
_PUBLISHER = "/publishers/google"


def path(request: Request) -> str:
    method = "streamGenerateContent" if request.stream else "generateContent"
    query = "?alt=sse" if request.stream and not request.stream_type else ""
    return f"/models/{{model}}:{method}{query}"


def is_suggested_by(host: str, port: int | None, base: str) -> bool:
    if host == _STUDIO or _is_vertex(host):
        return not re.search("/(openai|endpoints|publishers/(?!google))", base)
    return base.endswith(_PUBLISHER)


def completed_base(host: str, base: str) -> str:
    if re.search("/locations/[^/]+$", base) or (_is_vertex(host) and "/publishers/" not in base):
        return (base or "/v1") + _PUBLISHER
    return (
        base if re.search(r"/v\d[\w.]*(/publishers/\w+)?$|/publishers/", base) else f"{base}/v1beta"
    )


def _is_vertex(host: str) -> bool:
    return "aiplatform" in host and host.endswith(".googleapis.com")
