"""`rawproxy`: serve until told to stop."""

import argparse
import signal
import sys

import trio

from .._config import ConfigError
from .._config.patterns import dead_routes
from .._model import Settings
from .._observe.log import logger
from .._server.server import DEFAULT_PORT, Proxy, Server
from .flags import UsageError, demo_backend_if_asked, settings_from
from .process import cannot_listen, log_to, raise_descriptor_limit, tune_interpreter

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
# These settings are fixed once the process has started.
_NEED_RESTART = ("host", "port", "unix_socket", "state", "record", "log_format", "log_level")


def main(flags: argparse.Namespace) -> int:
    if flags.version:
        from importlib.metadata import version

        print(f"rawproxy {version('rawproxy')}")
        return 0
    raise_descriptor_limit()
    with demo_backend_if_asked(flags):
        settings = settings_from(flags)
        log_to(sys.stderr, settings.server.log_format, settings.server.log_level)
        _warn_about(settings)
        if error := trio.run(_serve, flags, settings):
            raise error
    return 0


async def _serve(flags: argparse.Namespace, settings: Settings) -> UsageError | None:
    server = Server(settings, DEFAULT_PORT)
    with trio.open_signal_receiver(*_SIGNALS) as signals:
        async with trio.open_nursery() as nursery:
            try:
                proxy: Proxy = await nursery.start(server.run)
            except OSError as error:
                where = settings.server
                return cannot_listen(
                    where.unix_socket or f"{where.host}:{where.port or DEFAULT_PORT}", error
                )
            print(f"rawproxy listening on {proxy.url}", flush=True)
            if flags.demo:
                from .demo import invitation

                print(invitation(proxy.url), flush=True)
            for backend in server.app.snapshot.routes.backends.values():
                url = backend.address.shown(backend.address.base)
                url = url.removesuffix("/v1") if backend.dialect.rooted else url
                print(f"  upstream {backend.name}: {url} ({backend.dialect.name})", flush=True)
            if proxy.port:
                print(f"  status page: {proxy.url}/dashboard", flush=True)
            tune_interpreter()
            async for number in signals:
                if number not in (signal.SIGINT, signal.SIGTERM):
                    _reload(server, flags, settings)
                elif server.app.draining.is_set():
                    nursery.start_soon(_stop, server, 0, nursery.cancel_scope)
                else:
                    # Ctrl-C means now. A service manager's SIGTERM can wait for the streams.
                    limit = server.app.snapshot.settings.limits.drain_seconds
                    seconds = limit if number == signal.SIGTERM else 0
                    nursery.start_soon(_stop, server, seconds, nursery.cancel_scope)
    return None


async def _stop(server: Server, seconds: float, everything: trio.CancelScope) -> None:
    if count := len(server.app.exchanges):
        logger.info("stopping; %d replies have %g s to finish", count, seconds)
    await server.drain(seconds)
    everything.cancel()


def _reload(server: Server, flags: argparse.Namespace, first: Settings) -> None:
    try:
        settings = settings_from(flags)
        new, old = settings.server, first.server
        changed = [name for name in _NEED_RESTART if getattr(new, name) != getattr(old, name)]
        if changed:
            raise ConfigError(f"server.{changed[0]} cannot change without a restart")
        server.reload(settings)
    except ConfigError as error:
        logger.error("reload failed, so the old settings stay: %s", error)
    else:
        logger.info("settings reloaded")
        _warn_about(settings)


def _warn_about(settings: Settings) -> None:
    for warning in dead_routes(settings.routes):
        logger.warning("%s", warning)
