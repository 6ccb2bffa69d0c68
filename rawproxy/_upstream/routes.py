"""From the model that a client names to the backends and models that can serve it."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from .._model import Failure
from .._model.settings import Destination, Settings
from .backend import Backend

_LONGEST_NAME = 512


class Target(NamedTuple):
    backend: Backend
    model: str


class Routes:
    def __init__(self, settings: Settings, earlier: Mapping[str, Backend]) -> None:
        self.backends = {
            name: Backend(name, upstream, earlier.get(name))
            for name, upstream in settings.upstreams.items()
        }
        self._routes = [(_compiled(route.match), route.to) for route in settings.routes]
        self.aliases = [name for r in settings.routes for name in r.match if "*" not in name]
        # The models that the config names, and so no client has made up.
        self.named_models = {*self.aliases, *(d.model for r in settings.routes for d in r.to)}
        # For requests that name no model, such as file uploads.
        catch_all = next((r.to[0].upstream for r in settings.routes if "*" in r.match), "")
        self.default = self.backends.get(catch_all) or next(iter(self.backends.values()))

    def find(self, model: str) -> list[Target]:
        if len(model) <= _LONGEST_NAME:
            for pattern, destinations in self._routes:
                if pattern.fullmatch(model):
                    return [self._target(destination, model) for destination in destinations]
            if len(self.backends) == 1:
                return [Target(self.default, model)]
        message = f"no route matches the model {model[:100]!r}"
        raise Failure(404, message, code="model_not_found", param="model")

    def find_specific(self, model: str) -> list[Target] | None:
        """Only what a route that is no catch-all says."""
        for pattern, destinations in self._routes if len(model) <= _LONGEST_NAME else ():
            if pattern.fullmatch(model) and not pattern.fullmatch(""):
                return [self._target(destination, model) for destination in destinations]
        return None

    def _target(self, destination: Destination, model: str) -> Target:
        backend = self.backends[destination.upstream]
        return Target(backend, destination.model.replace("{model}", model))


def _compiled(patterns: tuple[str, ...]) -> re.Pattern[str]:
    # Only `*` is special: model names hold dots and brackets.
    options = (".*".join(map(re.escape, pattern.split("*"))) for pattern in patterns)
    return re.compile("|".join(options), re.DOTALL)
