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
# Both OpenAI and Google halve their prices for this tier. What they add for others varies by model.
# https://developers.openai.com/api/docs/guides/flex-processing
# https://ai.google.dev/gemini-api/docs/flex-inference
_TIER_FACTORS = {"flex": 0.5}
_HOURLY_WRITE_FACTOR = 2  # Anthropic's price for a one-hour cache write, relative to input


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
        total = 0.0
        for run in (usage, *usage.besides):
            # A model without a price is taken to cost as much as the one that was asked for.
            cost = self._of_run(log.upstream, run.model[:200], run) if run.model else None
            if cost is None and (cost := self._of_run(log.upstream, model, run)) is None:
                return None
            total += cost
        return total

    def _of_run(self, upstream: str, model: str, usage: Usage) -> float | None:
        factor = _TIER_FACTORS.get(usage.tier, 1)
        for pattern, price in self._configured.get(upstream, ()):
            if pattern.fullmatch(model):
                return _at(price, usage) * price.tiers.get(usage.tier, factor)
        cost = _published(self._urls[upstream], model, usage) if upstream in self._urls else None
        return None if cost is None else cost * factor


def _at(price: Price, usage: Usage) -> float:
    written = _given(price.cache_written, price.input)
    hourly = min(usage.cache_written_1h, usage.cache_written)
    half_daily = min(usage.cache_written_12h, usage.cache_written - hourly)
    amounts = (
        (max((usage.input or 0) - usage.cached - usage.cache_written, 0), price.input),
        (usage.cached, _given(price.cached, price.input)),
        (usage.cache_written - hourly - half_daily, written),
        (hourly, _given(price.cache_written_1h, price.input * _HOURLY_WRITE_FACTOR)),
        (half_daily, _given(price.cache_written_12h, written)),
        (usage.output, price.output),
    )
    return sum(tokens * dollars for tokens, dollars in amounts) / 1e6


def _given(price: float | None, default: float) -> float:
    return default if price is None else price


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
            cache_write_1h_tokens=min(usage.cache_written_1h, usage.cache_written) or None,
        )
        return float(package.calc_price(counts, model, provider_api_url=url).total_price)
    return None
