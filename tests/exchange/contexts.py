"""A proxy without its doors, for rules that no response shows by itself."""

import tomllib

from rawproxy._config import build
from rawproxy._exchange.app import App
from rawproxy._exchange.context import Context
from rawproxy._exchange.downstream import Capture
from rawproxy._model import Failure

TEAM = 'server.client_keys = ["old"]\nclients.ci.key = "ci"\n'


class Kept(Capture):
    def stage(self, status, headers, length=None, streamed=False):
        self.status, self.headers = status, headers


def settings_of(toml="", url="http://127.0.0.1:1"):
    return build(tomllib.loads(f'upstreams.main.url = "{url}"\n{toml}'))


def app_of(toml=""):
    return App(settings_of(toml))


def context(app, key="ci", headers=()):
    by_name = {b"x-api-key": key.encode(), **dict(headers)}
    ctx = Context(app, Kept(1 << 20), [*by_name.items()], by_name)
    ctx.identify(*app.snapshot.guards.identify(ctx.caller))
    return ctx


def status_of(check, *arguments):
    try:
        check(*arguments)
    except Failure as failure:
        return failure.status
    return 200


async def failure_of(awaitable):
    try:
        await awaitable
    except Failure as failure:
        return failure
    return None
