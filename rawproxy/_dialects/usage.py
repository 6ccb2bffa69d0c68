"""What dialects share in reading usage: costs, service tiers, and counts in unparsed replies."""

import re
from typing import Any

from .._model import Doc
from .._model.events import Usage
from .._wire.json import as_count, as_object, as_text

# Each field, and how many of its units make a dollar.
_COSTS = {"cost": 1, "estimated_cost": 1, "total_cost": 1, "cost_in_usd_ticks": 1e10}
# OpenRouter's parts of what the provider charges, for a reply that lacks their sum.
_PROVIDER_COSTS = [
    f"upstream_inference_{part}_cost" for part in ("prompt", "completions", "request")
]
# Reported tiers that go by another name here. Any other keeps its own, in lower case.
_TIERS = {
    "default": "standard",  # OpenAI
    "on_demand": "standard",  # Vertex and Groq
    "on_demand_flex": "flex",  # Vertex
    "on_demand_priority": "priority",
    "on_demand_offpeak": "offpeak",
    # These do not say which tier served the request.
    "auto": "",
    "unspecified": "",
    "traffic_type_unspecified": "",
}
# The tiers that both of OpenAI's dialects can report, with their names there.
OPENAI_TIERS = {"standard": "default"} | {t: t for t in ("flex", "scale", "priority", "fast")}
_COUNT = rb'"(?:%b)": ?(\d{1,12})'
_INPUT = re.compile(_COUNT % b"prompt_tokens|input_tokens|prompt_eval_count").findall
_OUTPUT = re.compile(_COUNT % b"completion_tokens|output_tokens").findall


def stated_cost(usage: Doc) -> float | None:
    """What the backend says that the whole request cost, in dollars."""
    stated = usage | inner if (inner := as_object(usage.get("cost"))) else usage
    costs = (stated[name] / units for name, units in _COSTS.items() if _is_sum(stated.get(name)))
    cost: float | None = next(costs, None)
    if usage.get("is_byok") is not True:
        return cost
    # With the user's own key, a router's cost is only its fee, and the provider bills the rest.
    # https://openrouter.ai/docs/use-cases/usage-accounting
    details = as_object(usage.get("cost_details"))
    for names in (["upstream_inference_cost"], _PROVIDER_COSTS):
        if parts := [details[name] for name in names if _is_sum(details.get(name))]:
            return float((cost or 0) + sum(parts))
    return None


def _is_sum(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e18


def read_tier(reported: Any) -> str:
    """The one name of a service tier in every dialect, and in the config's prices."""
    name = as_text(reported)[:40].lower()
    return _TIERS.get(name, name)


def written_for_an_hour(usage: Doc) -> int:
    return as_count(as_object(usage.get("cache_creation")).get("ephemeral_1h_input_tokens"))


def usage_in(ending: bytes) -> Usage:
    """Find the token counts in the last bytes of an unparsed reply, such as embeddings."""
    read, written = _INPUT(ending), _OUTPUT(ending)
    return Usage(int(read[-1]) if read else None, int(written[-1]) if written else 0)
