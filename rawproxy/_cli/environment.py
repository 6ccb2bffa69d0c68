"""The variables that every command under `rawproxy run` gets, and those that it must not."""

import re
from collections.abc import Mapping

from msgspec.structs import replace

from .._config.address import parse_address
from .._dialects import DIALECTS
from .._model import Settings

PLACEHOLDER_KEY = "rawproxy"
_KEY_VARIABLES = ("OPENAI_API_KEY", "ANTHROPIC_API_KEY", "OLLAMA_API_KEY", "GEMINI_API_KEY")
_HOST_VARIABLES = ("OPENAI_HOST", "ANTHROPIC_BASE_URL", "ANTHROPIC_HOST", "OLLAMA_HOST")
_SHORTEST_REAL_KEY = 12
_MAY_HOLD_SECRET = re.compile("key|auth|token|secret|cookie|pass|cred|sign|jwt", re.I).search
_ANTHROPIC_HOST = "api.anthropic.com"
_LOGIN_TOKEN_PREFIX = "sk-ant-oat"


def takes_claude_login(settings: Settings) -> bool:
    """Whether the user's login is both needed and safe to send."""
    return not settings.server.client_keys and is_anthropic(settings)


def is_anthropic(settings: Settings) -> bool:
    hosts = {parse_address(upstream.url).host for upstream in settings.upstreams.values()}
    return hosts == {_ANTHROPIC_HOST}


def keeping_key_header(settings: Settings, inherited: Mapping[str, str]) -> Settings:
    """Make each upstream send the user's API key in its dialect's own header.

    Claude Code is given that key as a bearer token, which not every backend takes.
    """
    is_key = inherited.get("ANTHROPIC_API_KEY") and not inherited.get("ANTHROPIC_AUTH_TOKEN")
    if settings.server.client_keys or not is_key:
        return settings
    upstreams = {
        name: replace(u, auth_header=u.auth_header or DIALECTS[u.dialect].key_header.decode())
        for name, u in settings.upstreams.items()
    }
    return replace(settings, upstreams=upstreams)


def secrets_beside_keys(settings: Settings) -> list[str]:
    """The secrets in upstreams' URLs, and in headers whose names suggest one (not `X-Title`)."""
    found = []
    for upstream in settings.upstreams.values():
        found += [value for name, value in upstream.headers.items() if _MAY_HOLD_SECRET(name)]
        found += parse_address(upstream.url).secrets
    return found


def without_secrets(inherited: Mapping[str, str], settings: Settings) -> dict[str, str]:
    keys = [each.key for u in settings.upstreams.values() for each in u.keys if each.key]
    marks = [s for s in keys + secrets_beside_keys(settings) if len(s) >= _SHORTEST_REAL_KEY]
    if not takes_claude_login(settings):
        marks.append(_LOGIN_TOKEN_PREFIX)
    return {
        name: value
        for name, value in inherited.items()
        if value.strip() not in keys and not any(mark in value for mark in marks)
    }


def pointed_at(url: str, inherited: Mapping[str, str], settings: Settings) -> dict[str, str]:
    environment = dict(inherited)
    environment |= dict.fromkeys(("OPENAI_BASE_URL", "OPENAI_API_BASE"), f"{url}/v1")
    environment |= dict.fromkeys((*_HOST_VARIABLES, "GOOGLE_GEMINI_BASE_URL"), url)
    for name in ("NO_PROXY", "no_proxy"):
        earlier = inherited.get(name) or inherited.get(name.swapcase())
        extended = ",".join(filter(None, (earlier, "127.0.0.1,localhost,::1")))
        environment[name] = "*" if earlier == "*" else extended
    if not takes_claude_login(settings):
        # Claude Code, even one that a script starts, then uses neither its saved login nor the
        # provider that its settings name.
        environment["CLAUDE_CODE_PROVIDER_MANAGED_BY_HOST"] = "1"
    if settings.server.client_keys:
        environment.pop("ANTHROPIC_AUTH_TOKEN", None)
        environment.pop("GOOGLE_API_KEY", None)  # Google's SDKs prefer it to GEMINI_API_KEY
        environment |= dict.fromkeys(_KEY_VARIABLES, settings.server.client_keys[0])
    else:
        # Clients insist on some key, even for a backend that wants none.
        environment.setdefault("OPENAI_API_KEY", PLACEHOLDER_KEY)
        if "ANTHROPIC_AUTH_TOKEN" not in environment:
            environment.setdefault("ANTHROPIC_API_KEY", PLACEHOLDER_KEY)
        if "GOOGLE_API_KEY" not in environment:
            environment.setdefault("GEMINI_API_KEY", PLACEHOLDER_KEY)
    return environment
