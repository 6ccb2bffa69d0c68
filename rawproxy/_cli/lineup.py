"""Chooses the models that an agent starts with, from the flags, the routes and the model lists."""

import argparse
import re
from typing import NamedTuple

from msgspec.structs import replace

from .._exchange.context import Context
from .._model import Failure, Listing, Settings
from .._model.settings import KeyEntry
from .._server.catalog import all_models, listing_of
from .flags import UsageError
from .probe import probing

_ANY_NAME = "default"
_MAX_LISTED = 500  # the list may have to fit in one environment variable
# A backend chooses these names, and agents expand `$VAR` and `{file:PATH}` in their settings.
_PLAIN_NAME = re.compile(r"[^${}\x00-\x1f]{1,200}").fullmatch


class DefaultModels(NamedTuple):
    """The models that a vendor's agent asks for when it is left alone."""

    pattern: str = ""  # a regular expression for the start of their names
    main: tuple[str, ...] = ()  # sample names, to try against the routes
    small: str = ""


class Lineup(NamedTuple):
    """The models that an agent is started with. None leaves that choice to the agent."""

    usual: Listing | None  # the proxy's choice
    main: Listing | None  # `usual`, unless the agent's arguments name another model
    small: Listing | None
    listed: list[Listing]  # all the models to offer, starting with the three above
    context_tokens: int | None
    notes: list[str]  # for the user

    @property
    def output_tokens(self) -> int | None:
        return output_limit(self.main) if self.main else None


def output_limit(listing: Listing) -> int | None:
    """The output limit to give an agent: at most a quarter of the context, if its size is known.

    Agents reserve this much of the context, and some lists give the whole context as the limit.
    """
    if not listing.context_tokens:
        return listing.output_tokens
    return min(listing.output_tokens or 32000, listing.context_tokens // 4)


async def choose(
    settings: Settings,
    flags: argparse.Namespace,
    default_models: DefaultModels,
    *,
    key: str | None,
    named: str,
    preferred: str,
) -> Lineup:
    """Choose an agent's models.

    `named` is from the agent's arguments, and `preferred` is from the user's environment.
    """
    with probing(_for_listing(settings, key)) as probe:
        chooser = _Chooser(probe.ctx, default_models)
        await chooser.read_lists()
        small = await chooser.flagged("--small-model", flags.small_model)
        small = small or await chooser.routed_small()
        own = await chooser.describe(named) if named else None
        usual = await chooser.flagged("--model", flags.model)
        usual = usual or await chooser.unflagged(own, preferred, small)
    main = own or usual
    if main and flags.context_tokens:
        main = replace(main, context_tokens=flags.context_tokens)
    listed: dict[str, Listing] = {}
    for listing in filter(None, (main, usual, small, *chooser.listed[:_MAX_LISTED])):
        listed.setdefault(listing.name, listing)
    context = main.context_tokens if main else flags.context_tokens
    return Lineup(usual, main, small or usual, [*listed.values()], context, chooser.notes)


def _for_listing(settings: Settings, key: str | None) -> Settings:
    """Settings for reading the model lists. A proxy with no keys uses the agent's key for that."""
    upstreams = settings.upstreams
    if key and not settings.server.client_keys:
        upstreams = {name: replace(u, keys=(KeyEntry(key),)) for name, u in upstreams.items()}
    server = replace(settings.server, record=None, state="memory")
    return replace(settings, upstreams=upstreams, server=server)


class _Chooser:
    """Picks models from the backends' lists and the routes, and collects notes for the user."""

    def __init__(self, ctx: Context, default_models: DefaultModels) -> None:
        self._ctx = ctx
        self._routes = ctx.snapshot.routes
        self._default_models = default_models
        self.listed: list[Listing] = []
        self.notes: list[str] = []

    async def read_lists(self) -> None:
        try:
            listings = (await all_models(self._ctx)).values()
        except Failure as failure:
            self.notes.append(f"the backend refused to list its models: {failure.message}")
        else:
            self.listed = [each for each in listings if _PLAIN_NAME(each.name + each.model)]

    async def describe(self, name: str) -> Listing:
        try:
            return await listing_of(self._ctx, name)
        except Failure:
            return Listing(name, self._reached_by(name) or name)

    async def flagged(self, flag: str, name: str | None) -> Listing | None:
        if not name:
            return None
        try:
            self._routes.find(name)
        except Failure as failure:
            raise UsageError(f"{flag}: {failure.message}") from None
        return await self.describe(name)

    async def routed_small(self) -> Listing | None:
        name = self._default_models.small
        if not (name and self._routes.find_specific(name)):
            return None
        return self._listed_for(self._reached_by(name)) or await self.describe(name)

    async def unflagged(
        self, own: Listing | None, preferred: str, small: Listing | None
    ) -> Listing | None:
        """The main model when there is no `--model`. None leaves the agent its own default."""
        default_models, routes = self._default_models, self._routes
        if preferred and (not self.listed or any(e.name == preferred for e in self.listed)):
            return await self.describe(preferred)
        reached = {self._reached_by(name) for name in default_models.main or (_ANY_NAME,)}
        if len(reached) == 1 and (routed := self._listed_for(reached.pop())):
            return routed
        if any(map(routes.find_specific, default_models.main)):
            return None  # the config has routes for the agent's own models
        choices = [e for e in self.listed if e != small and "embed" not in e.name.lower()]
        choices = choices or self.listed
        if configured := [each for each in choices if each.model in routes.named_models]:
            return configured[0]
        if len(choices) == 1:
            return choices[0]
        if default_models.pattern and (
            not choices or any(re.match(default_models.pattern, e.name) for e in choices)
        ):
            return None
        return own or await self._guess(choices)

    async def _guess(self, choices: list[Listing]) -> Listing:
        guess = choices[0] if choices else await self.describe(_ANY_NAME)
        reason = f"the first of {len(choices)} listed" if choices else "since none is listed"
        self.notes.append(f"using the model {guess.name!r}, {reason}; choose with --model")
        return guess

    def _reached_by(self, name: str) -> str | None:
        try:
            return self._routes.find(name)[0].model
        except Failure:
            return None

    def _listed_for(self, model: str | None) -> Listing | None:
        """The listing of `model`, but only if the config names that model."""
        named = (each for each in self.listed if each.model in self._routes.named_models)
        return next((each for each in named if each.model == model), None)
