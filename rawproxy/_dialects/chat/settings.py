"""The fields of a Chat request that cross to other dialects, and back."""

from ..declaration import Declaration, always, coded, copied
from ..openai_settings import SEARCH_OPTIONS, SHARED
from ..reading import TEXT_PARTS
from .content import REASONING_KEYS

_OF_REASONING = ",".join(REASONING_KEYS)
_MEDIA_PARTS = ("image_url", "input_audio", "video_url", "file", "document_url")

SETTINGS = Declaration(
    SHARED,
    copied("top_k", is_documented=False),
    copied("seed"),
    copied("presence_penalty"),
    copied("frequency_penalty"),
    copied("verbosity"),
    copied("service_tier", usual=("auto",), lacks=("ultrafast",)),
    copied("cache_lifetime", "prompt_cache_options.ttl", lacks=("12h",)),
    coded("limit", "max_completion_tokens", "max_tokens"),
    always("stop"),
    coded("format", "response_format"),
    # Routers and other vendors have objects of their own for reasoning.
    coded("effort", "reasoning_effort", "reasoning.effort"),
    coded("effort", "reasoning.enabled"),
    coded("effort", "thinking.type"),
    coded("budget", "reasoning.max_tokens", "thinking.budget_tokens", is_documented=False),
    coded("logprobs", "logprobs", usual=(False,)),
    coded("image_output", "modalities", values=("image",)),
    # A Chat backend's audio is not read, so the wish can only go to another dialect.
    coded("audio_output", "modalities", values=("audio",), is_documented=False),
    coded("audio_output", "audio.format", is_documented=False),
    coded("strict_tools", "tools.function.strict", "tools.strict"),
    coded("image_detail", "messages.content.image_url.detail", usual=("auto",)),
    always("function_call cache_control"),
    always("modalities", values=("text",)),
    always("n", values=(1,)),
    always("store", values=(False,)),
    always("functions system web_search_options.{user_location,search_context_size}"),
    always("tools.{type,custom,cache_control} tools.function.{name,description,parameters}"),
    always(f"tools.{{name,description,parameters,input_schema,format,{SEARCH_OPTIONS}}}"),
    always("messages.{role,name,refusal,tool_calls,tool_call_id,function_call,annotations}"),
    always(f"messages.audio.transcript messages.{{{_OF_REASONING}}}"),
    always("messages.content.{type,text,refusal,input_audio,video_url,file}"),
    always("messages.content.{document_url,document_name,cache_control,prompt_cache_breakpoint}"),
    always("messages.content.image_url.url"),
    read_types=("function", "custom", *TEXT_PARTS, *_MEDIA_PARTS),
)
