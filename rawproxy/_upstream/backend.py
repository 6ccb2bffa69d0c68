"""One configured upstream while the proxy runs."""

from typing import Any

from msgspec.structs import replace

from .._model.address import parse_address
from .._model.ids import digest
from .._model.settings import Upstream
from .egress import Egress
from .keys import Key, Keys

_MOST_MODELS = 1024  # clients choose the names


class Backend:
    def __init__(self, name: str, settings: Upstream, earlier: "Backend | None" = None) -> None:
        self.name = name
        self.settings = settings
        self.address = parse_address(settings.url, settings.dialect)
        self.egress = Egress(self.address, settings.proxies)
        self.keys: Keys = Keys(
            name, settings, {key.id: key for key in earlier.keys.all} if earlier else {}
        )
        self.learned: dict[str, dict[str, Any]] = {}  # settings to override, by model
        self.counts_tokens = settings.dialect == "messages"
        # Short header values are versions and names, which must not be masked in every error.
        hidden = [value for value in settings.headers.values() if len(value) >= 16]
        hidden += [key.key for key in settings.keys] + self.address.secrets
        self.secrets = sorted((secret.encode() for secret in hidden), key=len, reverse=True)
        self._issuer = digest(self.address.shown(self.address.base))[:16]

    def settings_for(self, model: str, adjustments: dict[str, Any]) -> Upstream:
        overrides = self.learned.get(model, {}) | adjustments
        return replace(self.settings, **overrides) if overrides else self.settings

    def learn(self, model: str, adjustments: dict[str, Any]) -> None:
        self.learned[model] = self.learned.pop(model, {}) | adjustments
        if len(self.learned) > _MOST_MODELS:
            del self.learned[next(iter(self.learned))]

    def issuer(self, key: Key | None) -> str:
        """Whose seals this backend can open. Encrypted reasoning is tied to an account."""
        return key.id[:16] if key and self.settings.dialect == "responses" else self._issuer
