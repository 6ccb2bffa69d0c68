"""Serves the status page's files, which hold nothing secret. Its data needs an admin's key."""

import os

from .._exchange.context import Context

FILES = {
    "/dashboard": ("index.html", b"text/html; charset=utf-8"),
    "/dashboard/app.js": ("app.js", b"text/javascript; charset=utf-8"),
    "/dashboard/style.css": ("style.css", b"text/css; charset=utf-8"),
    "/dashboard/icon.svg": ("icon.svg", b"image/svg+xml"),
}
_FOLDER = os.path.join(os.path.dirname(__file__), "page")
_POLICY = (
    b"default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    b"require-trusted-types-for 'script'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"no-referrer"),
    (b"cache-control", b"no-cache"),
]


async def serve_file(ctx: Context, path: str) -> None:
    ctx.log.is_quiet, (name, kind) = True, FILES[path]
    if ctx.path.endswith("/"):  # the page's links are relative, to work behind a prefix
        return await ctx.respond(
            b"", [(b"location", b"../" + path.rpartition("/")[2].encode())], 308
        )
    return await ctx.respond(_read(name), [(b"content-type", kind), *_HEADERS])


def _read(name: str) -> bytes:
    with open(os.path.join(_FOLDER, name), "rb") as file:
        return file.read()
