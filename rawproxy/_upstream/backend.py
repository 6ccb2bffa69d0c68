"""A backend as the running proxy knows it: its settings, address and keys."""

from typing import Any

from msgspec.structs import replace

from .._config.address import parse_address
from .._dialects import DIALECTS
from .._model import Upstream, digest
from .egress import Egress
from .keys import Key, Keys

_MOST_MODELS = 1024  # clients choose the names


class Backend:
    def __init__(self, name: str, settings: Upstream, earlier: "Backend | None" = None) -> None:
        self.name = name
        self.settings = settings
        self.dialect = DIALECTS[settings.dialect]
        self.address = parse_address(settings.url, settings.dialect)
        self.egress = Egress(self.address, settings.proxies)
        known = {key.id: key for key in earlier.keys.all} if earlier else {}
        self.keys: Keys = Keys(name, settings, known)
        self.learned: dict[str, dict[str, Any]] = {}  # settings to override, by model
        self.counts_tokens = True  # until it turns out not to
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
        """Whose seals this backend can open."""
        return key.id[:16] if key and self.dialect.history.seals_per_key else self._issuer
