"""Backends that can be named instead of described. Each row starts with its source."""

import os
from collections.abc import Callable
from typing import NamedTuple

from .._model import Doc


class Provider(NamedTuple):
    source: str
    key_variable: str
    urls: dict[str, str]  # by dialect, the best first
    settings: Doc = {}  # noqa: RUF012
    local: bool = False  # self-hosted, so it needs a key only if it was started with one
    key_command: tuple[str, ...] = ()
    by_dialect: dict[str, Doc] = {}  # noqa: RUF012  # settings that hold for one dialect only


def fill_in_location(url: str, variable: Callable[[str], str]) -> str:
    """Fill in a cloud URL's region or project, from the variables that the cloud's tools read."""
    if "{region}" in url:
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        return url.format(region=region or variable("AWS_REGION"))
    if "{project}" not in url:
        return url
    location = os.environ.get("GOOGLE_CLOUD_LOCATION") or "global"
    hosts = {"global": "aiplatform", "us": "aiplatform.us.rep", "eu": "aiplatform.eu.rep"}
    host = hosts.get(location, f"{location}-aiplatform")
    return url.format(host=host, project=variable("GOOGLE_CLOUD_PROJECT"), location=location)


def _at(url: str, *dialects: str, **elsewhere: str) -> dict[str, str]:
    return dict.fromkeys(dialects or ("chat",), url) | elsewhere


_OPENAI = ("chat", "responses")
_ALL = (*_OPENAI, "messages")
_STUDIO = "https://generativelanguage.googleapis.com/v1beta"
_VERTEX = "https://{host}.googleapis.com/v1/projects/{project}/locations/{location}/publishers"
_BEDROCK = "https://bedrock-runtime.{region}.amazonaws.com"
# For backends that silently ignore a web search tool, so that the model would invent the results.
_NO_SEARCH = {"web_search": False}
# For backends whose Messages endpoint may refuse a key in `x-api-key`.
_BEARER: Doc = {"auth_header": "authorization"}

# fmt: off
PROVIDERS = {
    "anthropic": Provider(
        "platform.claude.com/docs/en/api/overview", "ANTHROPIC_API_KEY",
        _at("https://api.anthropic.com/v1", "messages", "chat"),
    ),
    "bedrock": Provider(
        "docs.aws.amazon.com/bedrock/latest/userguide/api-keys.html", "AWS_BEARER_TOKEN_BEDROCK",
        _at(f"{_BEDROCK}/anthropic", "messages") | _at(f"{_BEDROCK}/openai/v1", *_OPENAI),
        _NO_SEARCH,
    ),
    "cerebras": Provider(
        "developersdigest.tech/reference/api-compatibility/cerebras", "CEREBRAS_API_KEY",
        _at("https://api.cerebras.ai/v1"),
    ),
    "cohere": Provider(
        "github.com/cohere-ai/cohere-developer-experience, compatibility-api.mdx", "COHERE_API_KEY",
        _at("https://api.cohere.ai/compatibility/v1"),
    ),
    "dashscope": Provider(
        "alibabacloud.com/help/model-studio/base-url", "DASHSCOPE_API_KEY",
        _at(
            "https://dashscope-intl.aliyuncs.com/compatible-mode/v1",
            messages="https://dashscope-intl.aliyuncs.com/apps/anthropic",
        ),
        by_dialect={"chat": {"prefill": "partial"}},
    ),
    "deepinfra": Provider(
        "github.com/BerriAI/litellm, get_llm_provider_logic.py", "DEEPINFRA_API_KEY",
        _at("https://api.deepinfra.com/v1/openai", messages="https://api.deepinfra.com/anthropic"),
    ),
    "deepseek": Provider(
        "api-docs.deepseek.com", "DEEPSEEK_API_KEY",
        _at("https://api.deepseek.com/v1", messages="https://api.deepseek.com/anthropic"),
    ),
    "fireworks": Provider(
        "github.com/anomalyco/models.dev, fireworks-ai/provider.toml", "FIREWORKS_API_KEY",
        _at("https://api.fireworks.ai/inference/v1", *_ALL),
    ),
    "gemini": Provider(
        "ai.google.dev/gemini-api/docs", "GEMINI_API_KEY",
        _at(_STUDIO, "gemini", chat=f"{_STUDIO}/openai"),
    ),
    "groq": Provider(
        "console.groq.com/docs/openai", "GROQ_API_KEY",
        _at("https://api.groq.com/openai/v1", *_OPENAI),
    ),
    "huggingface": Provider(
        "github.com/anomalyco/models.dev, huggingface/provider.toml", "HF_TOKEN",
        _at("https://router.huggingface.co/v1", *_ALL), _BEARER,
    ),
    "minimax": Provider(
        "developersdigest.tech/reference/api-compatibility/minimax", "MINIMAX_API_KEY",
        _at("https://api.minimax.io/v1", *_OPENAI, messages="https://api.minimax.io/anthropic"),
        _BEARER,  # github.com/gsd-build/gsd-2/issues/3783
    ),
    "mistral": Provider(
        "developersdigest.tech/reference/api-compatibility/mistral", "MISTRAL_API_KEY",
        _at("https://api.mistral.ai/v1"), by_dialect={"chat": {"prefill": "prefix"}},
    ),
    "moonshot": Provider(
        "platform.kimi.ai/docs/api/overview.md", "MOONSHOT_API_KEY",
        _at("https://api.moonshot.ai/v1", *_OPENAI, messages="https://api.moonshot.ai/anthropic"),
        _BEARER,  # github.com/LLM-Red-Team/kimi-cc/issues/35
        by_dialect={"chat": {"prefill": "partial"}},
    ),
    "nebius": Provider(
        "github.com/anomalyco/models.dev, nebius/provider.toml", "NEBIUS_API_KEY",
        _at("https://api.tokenfactory.nebius.com/v1"),
    ),
    "nvidia": Provider(
        "github.com/anomalyco/models.dev, nvidia/provider.toml", "NVIDIA_API_KEY",
        _at("https://integrate.api.nvidia.com/v1"),
    ),
    "ollama-cloud": Provider(
        "github.com/ollama/ollama, docs/api/introduction.mdx", "OLLAMA_API_KEY",
        _at("https://ollama.com", "ollama", *_ALL), _BEARER,
    ),
    "openai": Provider(
        "developersdigest.tech/reference/api-compatibility/openai", "OPENAI_API_KEY",
        _at("https://api.openai.com/v1", "responses", "chat"),
    ),
    "openrouter": Provider(
        "openrouter.ai/docs/guides/routing/model-variants/online.md", "OPENROUTER_API_KEY",
        _at("https://openrouter.ai/api/v1", *_ALL),
        _BEARER | {"search_tool": {"type": "openrouter:web_search"}},
    ),
    "perplexity": Provider(
        "docs.perplexity.ai/docs/grounded-llm/openai-compatibility", "PERPLEXITY_API_KEY",
        _at("https://api.perplexity.ai/v1", "responses"),
    ),
    "sambanova": Provider(
        "docs.sambanova.ai/docs/en/features/anthropic-compatibility", "SAMBANOVA_API_KEY",
        _at("https://api.sambanova.ai/v1", *_ALL),
    ),
    "together": Provider(
        "docs.together.ai/docs/inference/openai-compatibility", "TOGETHER_API_KEY",
        _at("https://api.together.ai/v1"),
    ),
    "vercel": Provider(
        "github.com/anomalyco/models.dev, vercel/provider.toml", "AI_GATEWAY_API_KEY",
        _at("https://ai-gateway.vercel.sh/v1", *_ALL),
    ),
    "vertex": Provider(
        "github.com/googleapis/python-genai, and anthropics/anthropic-sdk-python lib/vertex", "",
        _at(f"{_VERTEX}/google", "gemini", messages=f"{_VERTEX}/anthropic"),
        key_command=("gcloud", "auth", "print-access-token"),
    ),
    "xai": Provider(
        "developersdigest.tech/reference/api-compatibility/xai", "XAI_API_KEY",
        _at("https://api.x.ai/v1", "responses", "chat"),
    ),
    "zai": Provider(
        "docs.z.ai/guides/develop/openai/python", "ZAI_API_KEY",
        _at("https://api.z.ai/api/paas/v4", messages="https://api.z.ai/api/anthropic"),
    ),
    "llama.cpp": Provider(
        "github.com/ggml-org/llama.cpp, tools/server/README.md", "LLAMA_API_KEY",
        _at("http://127.0.0.1:9931/v1", *_ALL), _NO_SEARCH, local=True,
    ),
    "lm-studio": Provider(
        "lmstudio.ai/docs/developer/anthropic-compat", "LM_API_TOKEN",
        _at("http://localhost:1234/v1", *_ALL), _NO_SEARCH, local=True,
    ),
    "ollama": Provider(
        "github.com/ollama/ollama, docs/api/introduction.mdx", "",
        _at("http://localhost:11434", "ollama", *_ALL), local=True,
    ),
    "vllm": Provider(
        "github.com/vllm-project/vllm, docs/serving/integrations/claude_code.md", "VLLM_API_KEY",
        _at("http://localhost:8000/v1", *_ALL),
        _NO_SEARCH | _BEARER,  # github.com/vllm-project/vllm/issues/51572
        local=True, by_dialect={name: {"prefill": "continue"} for name in ("chat", "responses")},
    ),
}
# fmt: on
