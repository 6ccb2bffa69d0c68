"""From the model that a client names to the backends and models that can serve it."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .._config.patterns import compiled
from .._dialects import CLIENT_DIALECTS, DIALECTS
from .._model import Failure
from .._model.request import Request
from .._model.settings import Destination, Route, Settings
from .backend import Backend

_LONGEST_NAME = 512
# Claude's apps add this to a name to say which context size they want.
_SIZE_MARK = re.compile(r"\[\d+[km]\]$", re.IGNORECASE)
_IMPLIED_TAGS = [dialect.implied_tag for dialect in DIALECTS.values() if dialect.implied_tag]
_NEEDS = {
    "images": lambda request: request.needs_images,
    "thinking": lambda request: request.needs_thinking,
    "web_search": lambda request: request.needs_search,
}


class Target(NamedTuple):
    backend: Backend
    model: str


class RoomyTarget(Target):
    """A target that takes over a prompt which did not fit the targets before it."""

    __slots__ = ()


class Routes:
    """The backends of one version of the settings, and which of them serve each model's name."""

    def __init__(self, settings: Settings, earlier: Mapping[str, Backend]) -> None:
        self.backends = {
            name: Backend(name, upstream, earlier.get(name))
            for name, upstream in settings.upstreams.items()
        }
        self._routes = [(compiled(_untagged(route.match)), route) for route in settings.routes]
        self.has_hedges = any(route.hedge_seconds for route in settings.routes)
        self._destinations = [each for route in settings.routes for each in route.to]
        general = [route for route in settings.routes if not route.is_conditional]
        # A route to a fixed model also lists that model's name, if asking for the name leads there.
        fixed = [r.to[0].model for r in general if "{model}" not in r.to[0].model]
        self.aliases = [name for route in general for name in route.match if "*" not in name]
        self.aliases[:0] = [name for name in fixed if self._leads_to(name) == name]
        # The models that the config names. Only these may be a metric's label.
        self.named_models = {*self.aliases, *(each.model for each in self._destinations)}
        self.has_specific = any("*" not in route.match for route in general)
        # The default backend gets the requests that name no model, such as file uploads.
        catch_all = next((route.to[0].upstream for route in general if "*" in route.match), "")
        self.default = self.backends.get(catch_all) or next(iter(self.backends.values()))

    @property
    def reachable(self) -> list[Backend]:
        """The backends that some request can be sent to."""
        named = {destination.upstream for destination in self._destinations} or {self.default.name}
        return [backend for name, backend in self.backends.items() if name in named]

    def route_for(self, request: Request) -> Route | None:
        return next(self._matches(request.model, request), None)

    def find(self, model: str, request: Request | None = None) -> list[Target]:
        """Without a `request`, only routes that go by name alone apply."""
        if targets := self._find(model, request):
            return targets
        message = f"no route matches the model {model[:100]!r}"
        if self.aliases:
            message += f"; the routes name {', '.join(dict.fromkeys(self.aliases[:10]))}"
        raise Failure(404, message, code="model_not_found", param="model")

    def find_specific(self, model: str) -> list[Target] | None:
        """The targets of the first matching route that is not a catch-all, if there is one."""
        for route in self._matches(model, None):
            if "*" not in route.match:
                return [self._target(destination, model, None) for destination in route.to]
        return None

    def name_for(self, target: Target) -> str | None:
        """What a client can ask for to get this model of this backend, if anything."""
        names = [target.model]
        for destination in self._destinations:
            before, found, after = destination.model.partition("{model}")
            if found and destination.upstream == target.backend.name:
                names.append(target.model.removeprefix(before).removesuffix(after))
        return next((name for name in names if target in self._find(name, None)), None)

    def context_tokens(self, target: Target) -> int | None:
        """The size of the target's context, if the config states it."""
        backend, model = target
        own = (d for d in self._destinations if d.upstream == backend.name and d.context_tokens)
        stated = (d for d in own if compiled((d.model.replace("{model}", "*"),)).fullmatch(model))
        usual = backend.settings.context_tokens or backend.settings.num_ctx
        return next((destination.context_tokens for destination in stated), usual)

    def _leads_to(self, name: str) -> str | None:
        return next((r.to[0].model for r in self._matches(name, None)), None)

    def _find(self, model: str, request: Request | None) -> list[Target]:
        for route in self._matches(model, request):
            return [self._target(destination, model, request) for destination in route.to]
        if len(self.backends) > 1 or len(model) > _LONGEST_NAME:
            return []
        return [Target(self.default, _as_sent(model, self.default, request))]

    def _matches(self, model: str, request: Request | None) -> Iterator[Route]:
        for pattern, route in self._routes if len(model) <= _LONGEST_NAME else ():
            if any(map(pattern.fullmatch, spellings(model))) and _holds(route, request):
                yield route

    def _target(self, destination: Destination, model: str, request: Request | None) -> Target:
        backend = self.backends[destination.upstream]
        name = destination.model.replace("{model}", _as_sent(model, backend, request))
        return (RoomyTarget if destination.on_overflow else Target)(backend, name)


def _holds(route: Route, request: Request | None) -> bool:
    if request is None or not route.is_conditional:
        return not route.is_conditional
    is_long = request.estimated_tokens >= (route.min_tokens or 0)
    return is_long and all(_NEEDS[need](request) for need in route.needs)


def _untagged(patterns: tuple[str, ...]) -> tuple[str, ...]:
    exact = [pattern for pattern in patterns if "*" not in pattern]
    return (*patterns, *(name.removesuffix(tag) for name in exact for tag in _IMPLIED_TAGS))


def spellings(model: str) -> Iterator[str]:
    yield model
    yield (bare := _SIZE_MARK.sub("", model))
    for tag in _IMPLIED_TAGS:
        yield bare.removesuffix(tag)


def _as_sent(model: str, backend: Backend, request: Request | None) -> str:
    """The client's name for a model, without a size mark or tag that the backend would not know."""
    if model.endswith("]"):
        return _SIZE_MARK.sub("", model)
    if request and ":" in model and not backend.dialect.implied_tag:
        return model.removesuffix(CLIENT_DIALECTS[request.dialect].implied_tag)
    return model
