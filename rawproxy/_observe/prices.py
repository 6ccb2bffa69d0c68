"""What a request cost: by its backend's word, the config's prices, or the genai-prices package."""

import contextlib
import importlib
import importlib.util
import threading
from typing import Any

from .._config.address import is_loopback, parse_address
from .._config.patterns import compiled
from .._model import Settings
from .._model.events import Usage
from .._model.settings import Price, UpstreamSettings
from .log import RequestLog

_PACKAGE = "genai_prices"


class Prices:
    def __init__(self, settings: Settings) -> None:
        self._configured = {
            name: [(compiled((model,)), price) for model, price in upstream.prices.items()]
            for name, upstream in settings.upstreams.items()
        }
        urls = {
            name: url for name, each in settings.upstreams.items() if (url := _vendors_url(each))
        }
        self._urls = urls if urls and importlib.util.find_spec(_PACKAGE) else {}
        if self._urls:  # the package loads in a thread, since that takes longer than our start
            threading.Thread(target=_published, args=("", "", Usage()), daemon=True).start()

    def cost_of(self, log: RequestLog) -> float | None:
        """In dollars, or None if the cost is not known."""
        usage, model = log.usage, (log.upstream_model or log.model)[:200]
        if usage.cost is not None or usage.input is None:
            return usage.cost
        for pattern, price in self._configured.get(log.upstream, ()):
            if pattern.fullmatch(model):
                return _at(price, usage)
        return (
            _published(self._urls[log.upstream], model, usage)
            if log.upstream in self._urls
            else None
        )


def _at(price: Price, usage: Usage) -> float:
    cached, written = (
        price.input if each is None else each for each in (price.cached, price.cache_written)
    )
    fresh = max((usage.input or 0) - usage.cached - usage.cache_written, 0)
    total = fresh * price.input + usage.cached * cached + usage.cache_written * written
    return (total + usage.output * price.output) / 1e6


def _vendors_url(upstream: UpstreamSettings) -> str | None:
    """A model that runs on one's own machine does not cost what its namesake does elsewhere."""
    address = parse_address(upstream.url)
    return None if is_loopback(address.host) else address.shown(address.base)


def _published(url: str, model: str, usage: Usage) -> float | None:
    with contextlib.suppress(LookupError, ValueError, ImportError):
        package: Any = importlib.import_module(_PACKAGE)
        counts = package.Usage(
            input_tokens=usage.input,
            output_tokens=usage.output,
            cache_read_tokens=usage.cached,
            cache_write_tokens=usage.cache_written,
        )
        return float(package.calc_price(counts, model, provider_api_url=url).total_price)
    return None
