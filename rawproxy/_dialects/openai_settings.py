"""The rows that OpenAI's two APIs have in common."""

from .declaration import always, coded, copied
from .writing import short_id

SHARED = [
    *always("model stream stream_options.include_usage"),
    *always("stream_options.include_obfuscation", values=(False,)),
    *copied("temperature"),
    *copied("top_p"),
    *copied("top_logprobs", usual=(0,), unless=lambda body: "prompt" in body),
    *copied("safety_identifier", fit=short_id),
    *copied("user", fit=short_id),
    *copied("moderation"),
    *copied("cache_retention", "prompt_cache_retention"),
    *copied("cache_mode", "prompt_cache_options.mode"),
    *coded("cache_key", "prompt_cache_key"),
    *always("tool_choice"),
    *coded("one_call", "parallel_tool_calls", usual=(True,)),
]
SEARCH_OPTIONS = "user_location,search_context_size,filters,external_web_access"
