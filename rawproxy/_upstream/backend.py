"""A backend as the running proxy knows it: its settings, address and keys."""

import math
import os

import trio

from .._config.address import parse_address
from .._dialects import DIALECTS
from .._model import Upstream, digest
from .._model.settings import UpstreamSettings
from .egress import Egress
from .health import Health
from .keys import Key, Keys
from .lessons import Lessons


class Backend:
    def __init__(
        self, name: str, settings: UpstreamSettings, earlier: "Backend | None" = None
    ) -> None:
        self.name = name
        self.settings = settings
        self.unadjusted = Upstream.of(settings)
        self.dialect = DIALECTS[settings.dialect]
        self.address = parse_address(settings.url, settings.dialect)
        self.host_header = self.address.authority.encode()
        # The mark in `Via` (RFC 9110, section 7.6.3) by which a request that comes back is known.
        self.via = b"1.1 rawproxy-" + os.urandom(6).hex().encode()
        self.egress = Egress(self.address, settings.proxies)
        known = {key.id: key for key in earlier.keys.all} if earlier else {}
        self.keys: Keys = Keys(name, settings, known)
        self.lessons = Lessons()
        self.health = Health()
        self.asked = trio.Event()  # a request sets this, to wake the task in warmth.py
        self.counts_tokens_from = -math.inf  # before this time, it is not asked to count
        # Short header values are versions and names, which must not be masked in every error.
        hidden = [value for value in settings.headers.values() if len(value) >= 16]
        hidden += [key.key for key in settings.keys if key.key] + self.address.secrets
        self._secrets = sorted((secret.encode() for secret in hidden), key=len, reverse=True)
        self._issuer = digest(self.address.shown(self.address.base))[:16]

    @property
    def secrets(self) -> list[bytes]:
        if not self.keys.commands:
            return self._secrets
        return [
            secret.encode() for command in self.keys.commands for secret in command.secrets
        ] + self._secrets

    def issuer(self, key: Key | None) -> str:
        """The name under which this backend, or this key of it, issues and opens seals."""
        return key.id[:16] if key and self.dialect.history.seals_per_key else self._issuer
