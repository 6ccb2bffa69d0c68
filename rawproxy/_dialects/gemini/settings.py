"""The fields of a generateContent request that cross to other dialects, and back."""

from typing import Any

from ..._wire.json import as_text
from ..declaration import Declaration, always, coded, copied
from .spelling import camel_name

SAMPLING_NAMES = {"temperature": "temperature", "top_p": "topP", "top_k": "topK", "seed": "seed"}
SAMPLING_NAMES |= {"presence_penalty": "presencePenalty", "frequency_penalty": "frequencyPenalty"}
SEARCH_TOOLS = ("googleSearch", "googleSearchRetrieval", "enterpriseWebSearch")
_IN = "generationConfig."
_TIERS = {"default": "standard", "flex": "flex", "priority": "priority", "fast": "priority"}
_SCHEMAS = ("responseFormat.text.schema", "responseJsonSchema", "responseSchema")
_MEDIA_TYPES = ("application/json", "text/plain", "text/x.enum")
_MODES = ("mode_unspecified", "auto", "any", "none", 0, 1, 2, 3)
_PART = "text,thought,thoughtSignature,inlineData,fileData,functionCall"
_PART += ",executableCode,codeExecutionResult,toolCall,toolResponse"


def _whole(number: Any) -> Any:
    """SDKs send 5.0 for 5, and protocol buffers allow "5"."""
    is_whole = type(number) is float or as_text(number)[:10].isdecimal()
    return int(number[:10] if type(number) is str else number) if is_whole else number


def _tier(word: Any) -> str:
    return as_text(word).lower().removeprefix("service_tier_")


SETTINGS = Declaration(
    *(
        copied(name, _IN + own, read=_whole if name in ("top_k", "seed") else None)
        for name, own in SAMPLING_NAMES.items()
    ),
    copied("top_logprobs", _IN + "logprobs", usual=(0,), read=_whole),
    copied("service_tier", "serviceTier", usual=("unspecified",), words=_TIERS, read=_tier),
    coded("limit", _IN + "maxOutputTokens"),
    always(_IN + "stopSequences"),
    coded("format", *(_IN + field for field in _SCHEMAS)),
    coded("format", _IN + "responseMimeType", values=_MEDIA_TYPES),
    coded("format", _IN + "responseFormat.text.mimeType"),
    coded("effort", _IN + "thinkingConfig.thinkingLevel"),
    coded("budget", _IN + "thinkingConfig.thinkingBudget"),
    coded("logprobs", _IN + "responseLogprobs", usual=(False,)),
    coded("image_output", _IN + "responseModalities", values=("image", 2)),
    coded("audio_output", _IN + "responseModalities", values=("audio", 3)),
    always("toolConfig.functionCallingConfig.allowedFunctionNames"),
    always("toolConfig.functionCallingConfig.mode", values=_MODES),
    always(_IN + "responseModalities", values=("text", 1)),
    always(_IN + "candidateCount", values=(1, "1")),
    always(f"model {_IN}thinkingConfig.includeThoughts systemInstruction"),
    always("tools.functionDeclarations.{name,description,parameters,parametersJsonSchema}"),
    *(always(f"tools.{search}.excludeDomains") for search in SEARCH_TOOLS),
    always(f"contents.role contents.parts.{{{_PART}}}"),
    always("contents.parts.functionResponse.{id,name,response,parts}"),
    spelling=camel_name,
)
