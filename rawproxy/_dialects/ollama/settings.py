"""The fields of an Ollama request that cross to other dialects, and back."""

from ..declaration import Declaration, always, coded, copied
from ..requests import SAMPLING

SETTINGS = Declaration(
    *(copied(name, f"options.{name}") for name in SAMPLING),
    copied("top_logprobs", usual=(0,)),
    coded("limit", "options.num_predict"),
    always("options.stop"),
    coded("format", "format"),
    coded("effort", "think"),
    coded("logprobs", "logprobs", usual=(False,)),
    always("model stream prompt system images suffix raw"),
    always("tools.type tools.function.{name,description,parameters}"),
    always("messages.{role,content,thinking,images,tool_calls,tool_name,tool_call_id}"),
    read_types=("function",),
)
