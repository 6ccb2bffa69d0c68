"""Reads the cost that gateways add to usage, and the token counts of unparsed replies."""

import re

from .._model import Doc
from .._model.events import Usage
from .._wire.json import as_object

# Each field, and how many of its units make a dollar.
_COSTS = {"cost": 1, "estimated_cost": 1, "total_cost": 1, "cost_in_usd_ticks": 1e10}
_COUNT = rb'"(?:%b)": ?(\d{1,12})'
_INPUT = re.compile(_COUNT % b"prompt_tokens|input_tokens|prompt_eval_count").findall
_OUTPUT = re.compile(_COUNT % b"completion_tokens|output_tokens").findall


def stated_cost(usage: Doc) -> float | None:
    stated = usage | inner if (inner := as_object(usage.get("cost"))) else usage
    for name, units in _COSTS.items():
        if type(stated.get(name)) in (int, float) and 0 <= stated[name] < 1e18:
            return float(stated[name] / units)
    return None


def usage_in(ending: bytes) -> Usage:
    """Find the token counts in the last bytes of an unparsed reply, such as embeddings."""
    read, written = _INPUT(ending), _OUTPUT(ending)
    return Usage(int(read[-1]) if read else None, int(written[-1]) if written else 0)
