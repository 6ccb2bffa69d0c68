"""Reads Anthropic's usage, whose top-level counts are not all that a request is billed for.

`iterations` lists each run of a model. The top-level counts add up the runs of the model that
answered. They leave out a compaction, an advisor, and a model that declined before a fallback.

https://platform.claude.com/docs/en/build-with-claude/refusals-and-fallback/server-side-fallback/pricing
"""

from msgspec.structs import replace

from ..._model import Doc
from ..._model.events import Usage
from ..._wire.json import as_count, as_object, as_objects, as_text
from ..usage import read_tier, stated_cost, written_for_an_hour

_FALLBACK = "fallback_message"
_SAMPLING = ("message", _FALLBACK)


def read_usage(counts: Doc) -> Usage:
    is_fast = counts.get("speed") == "fast"
    tier = "fast" if is_fast else read_tier(counts.get("service_tier"))
    usage = replace(_counted(counts, tier), cost=stated_cost(counts))
    runs = as_objects(counts.get("iterations"))
    return _with_runs(usage, runs) if runs else usage


def _with_runs(usage: Usage, runs: list[Doc]) -> Usage:
    fallback = next((run for run in runs if run.get("type") == _FALLBACK), {})
    model, included, besides = as_text(fallback.get("model")), [], []
    for run in runs:
        counted = replace(_counted(run, usage.tier), model=as_text(run.get("model")))
        if run.get("type") not in _SAMPLING:
            besides.append(counted)
        elif counted.model == model or not fallback:
            included.append(counted)
        elif counted.output:  # a model that declines before any output is billed only sometimes
            besides.append(counted)
    if included and sum(run.input or 0 for run in included) == usage.input:
        # Each run read the whole prompt again, so only the last shows the size of the context.
        # The runs are also where a stream's last counts split cache writes by their lifetime.
        *earlier, last = included
        besides += [replace(run, output=0, reasoning=0, model=model) for run in earlier]
        hourly = (
            last.cache_written_1h if earlier else max(last.cache_written_1h, usage.cache_written_1h)
        )
        usage = replace(
            usage,
            input=last.input,
            cached=last.cached,
            cache_written=last.cache_written,
            cache_written_1h=hourly,
        )
    return replace(usage, model=model, besides=tuple(besides))


def _counted(counts: Doc, tier: str) -> Usage:
    cached = as_count(counts.get("cache_read_input_tokens"))
    written = as_count(counts.get("cache_creation_input_tokens"))
    return Usage(
        input=as_count(counts.get("input_tokens")) + cached + written,
        output=as_count(counts.get("output_tokens")),
        cached=cached,
        cache_written=written,
        cache_written_1h=min(written_for_an_hour(counts), written),
        reasoning=as_count(as_object(counts.get("output_tokens_details")).get("thinking_tokens")),
        tier=tier,
    )
