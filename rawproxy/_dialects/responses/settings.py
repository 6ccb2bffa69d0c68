"""The fields of a Responses request that cross to other dialects, and back."""

from ..declaration import Declaration, always, coded, copied
from ..openai_settings import SEARCH_OPTIONS, SHARED
from ..reading import TEXT_PARTS

LOGPROBS = "message.output_text.logprobs"
MEDIA_PARTS = ("input_image", "image_url", "input_file", "input_audio", "input_video")
_ITEMS: tuple[str, ...] = (
    "message",
    "function_call",
    "function_call_output",
    "configuration_update",
)
_ITEMS += ("custom_tool_call", "custom_tool_call_output", "additional_tools", "tool_search_output")
_TOOLS = ("function", "custom", "namespace", "web_search", "web_search_preview", "image_generation")
_PART = "type,text,refusal,annotations,logprobs,prompt_cache_breakpoint,filename,format"
_PART += ",image_url,file_data,file_url,file_id,audio_url,input_audio,video_url"
_FUNCTION = "type,name,description,parameters,input_schema,format,defer_loading"

SETTINGS = Declaration(
    SHARED,
    copied("verbosity", "text.verbosity"),
    copied("service_tier", usual=("auto",)),
    copied("cache_lifetime", "prompt_cache_options.ttl"),
    # Open Responses has these, but OpenAI does not.
    copied("presence_penalty", is_documented=False),
    copied("frequency_penalty", is_documented=False),
    coded("limit", "max_output_tokens"),
    coded("format", "text.format"),
    coded("effort", "reasoning.effort", "input.reasoning.effort"),
    coded("logprobs", "include", values=(LOGPROBS,)),
    coded("image_output", "tools.image_generation"),  # a tool of this type, with no other
    coded("strict_tools", "tools.strict", "tools.tools.strict", "input.tools.strict"),
    coded("image_detail", "input.content.detail", "input.output.detail", usual=("auto",)),
    always("include", values=("reasoning.encrypted_content", "web_search_call.action.sources")),
    always("reasoning.summary", values=("auto",)),
    always("truncation", values=("disabled",)),
    always("background", values=(False,)),
    always("instructions previous_response_id store generate prompt_cache_options.prewarm"),
    always(
        f"tools.{{{_FUNCTION},function,execution,{SEARCH_OPTIONS}}} tools.tools.{{{_FUNCTION}}}"
    ),
    always("input.{type,id,role,status,phase,call_id,name,namespace,arguments,input,text}"),
    always(f"input.execution input.tools.{{{_FUNCTION},tools}}"),
    always(f"input.content.{{{_PART}}} input.output.{{{_PART}}}"),
    read_types=(*_ITEMS, *_TOOLS, *TEXT_PARTS, *MEDIA_PARTS),
)
