"""What a reload keeps, which chores run, and what is recorded."""

import pytest
import trio
import trio.testing

from rawproxy import ConfigError
from rawproxy._exchange import app as module
from rawproxy._exchange.app import App
from rawproxy._net.poller import Poller

from .contexts import TEAM, app_of, context, settings_of

TLS = "https://127.0.0.1:1"


@pytest.fixture
def warmed(monkeypatch):
    """The ports that are being kept warm. Nothing connects to them."""
    ports = []

    async def keep_warm(pool, backend, seconds):
        ports.append(backend.address.port)
        try:
            await trio.sleep_forever()
        finally:
            ports.remove(backend.address.port)

    monkeypatch.setattr(module, "keep_warm", keep_warm)
    monkeypatch.setattr(Poller, "is_available", False)
    return ports


@pytest.mark.parametrize(
    ("toml", "passes"), [("", True), (TEAM, False), ('upstreams.main.keys = ["k"]', False)]
)
async def test_credentials_pass_only_where_the_proxy_has_no_keys_of_any_kind(toml, passes):
    assert context(app_of(toml)).caller.passes_credentials == passes


@pytest.mark.parametrize(("before", "after"), [("", ""), ("", TEAM), (TEAM, TEAM)])
async def test_a_reload_keeps_keys_and_leaves_requests_their_settings(before, after):
    key = 'upstreams.main.keys = ["k"]\n'
    app = app_of(key + before)
    earlier = context(app)
    app.reload(settings_of(f"{key}{after}limits.body_bytes = 5000"))
    later = context(app)
    assert earlier.limits.body_bytes > later.limits.body_bytes == 5000
    assert later.snapshot.routes.default.keys.all[0] is earlier.snapshot.routes.default.keys.all[0]


async def test_a_reload_without_client_keys_changes_nothing():
    app = app_of(TEAM)
    with pytest.raises(ConfigError, match="let anyone in"):
        app.reload(settings_of())
    assert context(app).rights.name == "ci"


@pytest.mark.parametrize(
    ("url", "count", "ports"), [(TLS, 1, [1]), (TLS, 0, []), ("http://127.0.0.1:1", 1, [])]
)
async def test_only_tls_backends_are_kept_warm_and_a_reload_moves_on(
    nursery, warmed, url, count, ports
):
    app = App(settings_of(f"upstreams.main.warm_connections = {count}", url))
    app.start_chores(nursery)
    await trio.testing.wait_all_tasks_blocked()
    assert warmed == ports
    app.reload(settings_of("upstreams.main.warm_connections = 1", "https://127.0.0.1:2"))
    await trio.testing.wait_all_tasks_blocked()
    assert warmed == [2]


@pytest.mark.parametrize("is_shared", [True, False])
async def test_idle_things_are_swept_and_only_a_shared_store_is_kept_up(nursery, warmed, is_shared):
    app = app_of()
    app.store.shared = is_shared
    app.start_chores(nursery)
    chores = {task.name.rpartition(".")[2] for task in nursery.child_tasks}
    assert {"sweep_forever", "expire_forever"} <= chores
    assert ("share_forever" in chores) == is_shared


@pytest.mark.parametrize(
    ("is_quiet", "status", "lines"), [(True, 200, 0), (True, 400, 1), (False, 200, 1)]
)
async def test_the_pages_own_requests_are_logged_only_if_they_fail(logged, is_quiet, status, lines):
    ctx = context(app_of())
    ctx.log.is_quiet, ctx.log.status = is_quiet, status
    await ctx.account()
    assert len(logged(0)) == lines
