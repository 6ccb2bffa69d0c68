"""What an admin can read: the status, the metrics, and the page's data."""

import time

from .._exchange.context import Context
from .._exchange.downstream import JSON
from .._observe import metrics
from .._observe.log import dropped_lines
from .._observe.status import status
from .._wire.json import dumps

_FOR_THE_PAGE = "/dashboard/data"
PATHS = ("/metrics", "/status", _FOR_THE_PAGE)


async def serve(ctx: Context, path: str) -> None:
    app = ctx.app
    gauges = {
        "open_streams": len(app.exchanges),
        "open_connections": app.open_connections,
        "memory_bytes_held": app.budget.used,
        "log_lines_dropped": dropped_lines.count,
    }
    if path == "/metrics":
        return await ctx.respond(
            app.metrics.render(gauges), [(b"content-type", metrics.CONTENT_TYPE)]
        )
    doc = gauges | await status(ctx.snapshot.routes.backends, app.store)
    doc |= {"recording": app.recorder and app.recorder.status(), **app.ledger.totals()}
    if path == _FOR_THE_PAGE:
        ctx.log.is_quiet = True
        doc |= {
            "now": time.time(),
            "memory_bytes": ctx.limits.memory_bytes,
            "recent": [*app.ledger.recent],
        }
    return await ctx.respond(dumps(doc), [JSON, (b"cache-control", b"no-store")])
