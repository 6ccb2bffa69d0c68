"""Which models and paths each client may use."""

import re

from .._config.patterns import compiled
from .._model import Failure, Headers
from .._model.settings import ClientSettings
from .._upstream.routes import spellings
from .._wire.paths import readings

# Pass-through paths that do one thing with a model, and leave nothing behind for others to read.
_AUDIO = ("/audio/speech", "/audio/transcriptions", "/audio/translations")
_EMBEDDINGS = ("/models/*:embedContent", "/models/*:batchEmbedContents")
_OPEN_PATHS = compiled(
    ("/completions", "/moderations", "/rerank", "/images/*", *_EMBEDDINGS, *_AUDIO)
)
_LONGEST_NAME = 1024
# Some servers obey these headers instead of the request's own path or method, or its model.
_CHOOSES_PATH = re.compile(
    rb"x.(original|rewrite).ur[il]|.*method.override|x.http.method"
).fullmatch
_CHOOSES_MODEL = re.compile(rb"model|fallback|deployment|portkey.(config|virtual)").search


class Rights:
    """One client's settings, ready to be checked against. The `check_` methods raise Failure."""

    def __init__(self, name: str, settings: ClientSettings) -> None:
        self.name = name
        self.settings = settings
        self.has_all_models = "*" in settings.models
        self.is_limited = bool(
            settings.requests_per_minute or settings.tokens_per_day or settings.concurrent
        )
        # Gateways read a name with commas as a list, so `*` must not stand for one.
        self._models = compiled(settings.models, wildcard="[^,]*")
        self._paths = compiled(tuple(path.removeprefix("/v1") for path in settings.paths))

    def may_use(self, model: str) -> bool:
        return self.has_all_models or (
            len(model) < _LONGEST_NAME and any(map(self._models.fullmatch, spellings(model)))
        )

    def check_model(self, model: str) -> None:
        if not self.may_use(model):
            raise self.model_refusal(model)

    def model_refusal(self, model: str, field: str = "model") -> Failure:
        where = "" if field == "model" else f" in {field[:100]!r}"
        message = f"the client {self.name} may not use the model {model[:100]!r}{where}"
        message = message if model else f"the client {self.name} must name one of its models"
        return Failure(403, message, code="model_not_allowed", param=field[:100])

    def lists_path(self, path: str) -> bool:
        return all(map(self._paths.fullmatch, readings(path)))

    def check_path(self, path: str) -> None:
        if not (self.lists_path(path) or all(map(_OPEN_PATHS.fullmatch, readings(path)))):
            message = f"the client {self.name} may not use this path; list it in its paths"
            raise Failure(403, message, code="path_not_allowed")

    def check_admin(self) -> None:
        if not self.settings.admin:
            raise Failure(403, f"the client {self.name} is no admin", code="admin_required")

    def allowed_headers(self, headers: Headers) -> Headers:
        """Forbidden headers are left out and not refused, since some only describe the client."""
        headers = [header for header in headers if not _CHOOSES_PATH(header[0])]
        return headers if self.has_all_models else [h for h in headers if not _CHOOSES_MODEL(h[0])]


# The rights of a key in `client_keys`, and of anyone where there are no keys.
ALL_RIGHTS = Rights("", ClientSettings("", paths=("*",), admin=True))
