"""Vendors' errors, and what each means. The first row whose words are found decides.

A row's `words` are searched for in the error's code, type, param, message and details, in lower
case. They hold at any status, since gateways change it; `status` is the one in the `source`, which
is a path on GitHub unless it names a host. An error that no row knows is handled by experiment,
so a row is worth adding only where it saves tries or tells what no experiment can.
"""

from enum import StrEnum
from typing import NamedTuple

from .._model import Adjustments
from .change import (
    NO_CACHE_MARKS,
    NO_IMAGES,
    NO_SIGNATURES,
    TIDY_TOOLS,
    Change,
    harmless,
    lossy,
    removing,
    setting,
)


class Verdict(StrEnum):
    BAD_KEY = "bad-key"
    SPENT = "spent"
    LOW_TOKENS = "low-tokens"  # another key may have enough, and this one may soon
    RATE_LIMIT = "rate-limit"
    TOO_LARGE = "too-large"  # for this key; smaller requests would pass
    UNKNOWN_MODEL = "unknown-model"
    OVERFLOW = "overflow"
    BLOCKED = "blocked"  # by a content policy
    NO_TOOLS = "no-tools"
    FORM = "adjusted"  # another form may pass; the log's word for it says what the proxy then does
    OVERLOAD = "overload"
    NETWORK = "network"
    TOO_SLOW = "first-token-timeout"
    UNUSABLE = "unusable"
    UNTRANSLATABLE = "untranslatable"
    OTHER = "other"


class Row(NamedTuple):
    verdict: Verdict
    status: int
    source: str
    words: str
    changes: tuple[Change, ...] = ()  # to try in turn
    wait_misleads: bool = False  # the wait that it states is for another, shorter limit
    needs_status: bool = False  # the words mean something else at any other status
    is_final: bool = False  # no other key or target may be tried


def _rows(verdict: Verdict, *rows: tuple[int, str, str]) -> list[Row]:
    return [Row(verdict, *row) for row in rows]


def _fixed_by(changes: Change | tuple[Change, ...], *rows: tuple[int, str, str]) -> list[Row]:
    in_turn = changes if isinstance(changes, tuple) else (changes,)
    return [Row(Verdict.FORM, *row, in_turn) for row in rows]


_PI = "earendil-works/pi/packages/ai/src/utils/overflow.ts"
_PI_TESTS = "earendil-works/pi/packages/ai/test/overflow.test.ts"
_POOLS = "docs/failover.md"  # the wordings of account pools, which are documented behaviour
_INSTRUCTIONS = tuple(
    harmless(Adjustments(defaults={"instructions": text})) for text in ("", "Assist the user.")
)

# fmt: off
TABLE = [
    Row(Verdict.TOO_LARGE, 403, _POOLS, "estimated cost", needs_status=True, is_final=True),
    *_rows(
        Verdict.OVERFLOW,
        (400, "dimagi/open-chat-studio/issues/463", "context_length_exceeded"),
        (400, "evalstate/fast-agent/issues/621", "maximum context length"),
        (400, "daisuke-awaji/moca/issues/254", "(prompt|input) (is )?too long"),
        (400, _PI_TESTS, "prompt exceeds max length"),
        (400, _PI, "maximum prompt length"),
        (400, "docker/docker-agent/issues/569",
         r"exceeds? (the )?(model'?s )?(available )?context[ _](window|size|length|limit)"),
        (400, _PI, "context window exceed"),
        (400, "google-gemini/gemini-cli/issues/13006", r"input token count (\(\d+\) )?exceeds"),
        (400, "microsoft/copilot-intellij-feedback/issues/94", r"token count of \d+ exceeds"),
        (400, "MoonshotAI/kimi-cli/issues/2011", "exceeded model token limit"),
        (400, _PI, "range of input length should be"),
        (400, "tinyhumansai/openhuman/issues/3550",
         "(longer|greater) than the (model's context|context|maximum model) length"),
        (400, "lmstudio-ai/lmstudio-bug-tracker/issues/546", "loaded with context length of only"),
        (400, "anomalyco/opencode/issues/11141", "cannot truncate prompt"),
        (400, "sgl-project/sglang/issues/4048", r"input length [^.]{0,20}exceeds the maximum"),
        (400, _PI_TESTS, "but the configured context size is"),
        (400, "proxysoul/Empryo/issues/52", "context length is only"),
        (400, "chatboxai/chatbox/issues/2060", "must be less than (or equal to )?max_seq_len"),
        (413, "cline/cline/issues/2115", "tokens_limit_reached"),
        (403, "stanford-crfm/helm/issues/2080", r"`inputs` tokens \+ `max_new_tokens`"),
    ),
    *_rows(
        Verdict.TOO_LARGE,
        (429, "Aider-AI/aider/issues/1880", "request too large for"),
        (402, "continuedev/continue/issues/11154", "can only afford [1-9]"),
        (402, "continuedev/continue/issues/11540", "prompt tokens limit exceeded"),
        (429, "BerriAI/litellm/pull/40002", "estimated request cost"),
        (403, "QuantumNous/new-api/issues/6306", "需要预扣费额度|need quota:"),
    ),
    *_rows(
        Verdict.BLOCKED,
        (400, "stanford-crfm/helm/pull/3327", "content management policy"),
        (400, "camel-ai/owl/issues/432", "data_inspection_failed"),
        (400, "666ghj/BettaFish/issues/541", "content exists risk"),
    ),
    *_rows(
        Verdict.UNKNOWN_MODEL,
        (403, "Aider-AI/aider/issues/604", "model_not_found"),
        (400, "ConardLi/easy-dataset/issues/9", "model not exist"),
        (400, "MuiseDestiny/zotero-gpt/issues/483", "is not a valid model id"),
        (400, "openai/codex/issues/6603", "model is not supported"),
        (503, "ConardLi/easy-dataset/issues/80", "无可用渠道"),
    ),
    *_rows(
        Verdict.BAD_KEY,
        (400, "continuedev/continue/issues/11336", "api_key_invalid|api key expired"),
        (400, "google-gemini/gemini-cli/issues/4690", "api key not valid"),
        (400, "Wei-Shaw/sub2api/issues/1709", "pass a valid api key"),
        (403, "continuedev/continue/issues/10513", "api key was reported as leaked"),
        (403, "google/generative-ai-docs/issues/356", "consumer_suspended"),
        (400, "continuedev/continue/issues/10778", "incorrect api key"),
        (200, "MiniMax-AI/MiniMax-M2.5/issues/18", "invalid[ _]api[ _]?key"),
        (403, "anthropics/claude-code/issues/2260", "token included in the request is invalid"),
        (400, "anthropics/claude-code/issues/9384", "organization has been disabled"),
        (400, "crewAIInc/crewAI/issues/783", "organization_restricted"),
    ),
    *_rows(
        Verdict.SPENT,
        (402, "continuedev/continue/issues/9853", "insufficient[ _](account )?balance"),
        (429, "continuedev/continue/issues/11823", "余额不足"),
        (403, "QuantumNous/new-api/issues/7448", "用户额度不足"),
        (403, "popjane/free_chatgpt_api/issues/26", "insufficient_user_quota"),
        (400, "anthropics/claude-code/issues/4684", "credit balance is too low"),
        (400, "anthropics/claude-code/issues/38035", "reached your specified api usage limits"),
        (429, "BerriAI/litellm/issues/2743", "billing_not_active"),
        (400, "all-in-aigc/aiwallpaper/issues/2", "billing hard limit"),
        (429, "router-for-me/CLIProxyAPI/issues/2919", "usage_limit_reached"),
        (403, "NanmiCoder/cc-haha/issues/1208", "usage limit for this billing cycle"),
        (400, "tencentmusic/supersonic/issues/1572", "arrearage"),
        (403, "Wei-Shaw/sub2api/issues/4069", "out of credits"),
        (429, "continuedev/continue/issues/10373", "monthly spending limit"),
        (402, "expectedparrot/edsl/issues/2098", "credit limit exceeded"),
        (402, "anomalyco/opencode/issues/12219", "can only afford 0"),
        (403, "MCPJam/inspector/issues/1287", "key limit exceeded"),
        (402, "caozhiyuan/copilot-api/issues/228", "you have no quota"),
    ),
    Row(Verdict.SPENT, 429, "googleapis/python-genai/issues/2044", r"[a-z]perday",
        wait_misleads=True),
    Row(Verdict.LOW_TOKENS, 403, _POOLS, "insufficient tokens|upgrade your plan|limit reached",
        needs_status=True),
    # These stand before `insufficient_quota`, because some short rate limits use that code too.
    *_rows(
        Verdict.RATE_LIMIT,
        (429, "can1357/oh-my-pi/pull/8476", "#token-limit"),
        (429, "Aider-AI/aider/issues/3265", "rate.?limit(ed| reached| exceeded|_exceeded)"),
        (429, "continuedev/continue/issues/9800", "per (second|minute) limit exceeded"),
    ),
    *_rows(Verdict.SPENT, (429, "simonw/llm/issues/494", "insufficient_quota")),
    *_rows(Verdict.OVERLOAD, (429, "666ghj/BettaFish/issues/292", "engine_overloaded")),
    *_fixed_by(
        harmless(Adjustments(stream=False)),
        (400, "earendil-works/pi/issues/3739", "tool use in streaming mode"),
    ),
    *_rows(
        Verdict.NO_TOOLS,
        (400, "louisho5/picobot/issues/6", "(not|n't) support (tools|function calling)"),
        (400, "langchain4j/langchain4j/issues/2550", "enable-auto-tool-choice"),
        (404, "Kilo-Org/kilocode/issues/9006", "that support tool use"),
        (400, "lobehub/lobehub/issues/1118", r"argument supplied: tools\b"),
        (400, "BerriAI/litellm/issues/10313", "function calling is not enabled"),
    ),
    *_fixed_by(
        NO_IMAGES,
        (400, "ZMGID/kivio/issues/3", "unknown variant `image_url`"),
        (400, "ollama/ollama/issues/17301", "(not|that) support image(s\\W*$| input)"),
        (500, "xorbitsai/inference/issues/5169", "image input is not supported"),
        (400, "vllm-project/vllm/issues/23402", "is not a multimodal model"),
        (400, "roboflow/awesome-openai-vision-api-experiments/issues/11",
         "image_url is only supported"),
    ),
    *_fixed_by(
        (harmless(Adjustments(rebuilt=True)), NO_IMAGES),
        (400, "vercel/ai/issues/2837", "content must be a string"),
    ),
    *_fixed_by(
        harmless(Adjustments(placeholder_signatures=True)),
        (400, "manthanabc/paws/issues/103", "missing a `?thought_signature"),
    ),
    *_fixed_by(
        (lossy(Adjustments(unsigned_thinking=False), of_conversation=True), NO_SIGNATURES),
        (400, "anthropics/claude-code/issues/10627", "invalid `?signature"),
        (400, "NoeFabris/opencode-antigravity-auth/issues/368", "signature is not valid"),
        (400, "google-gemini/gemini-cli/issues/13467", "(corrupted|invalid) thought signature"),
        (400, "openai/codex/issues/8145", "invalid_encrypted_content"),
    ),
    *_fixed_by(
        harmless(Adjustments(unsigned_thinking=True)),
        (400, "deepseek-ai/DeepSeek-V3/issues/1376", r"\.thinking`? in the thinking mode must"),
    ),
    *_fixed_by(
        harmless(Adjustments(reasoning_content=True)),
        (400, "endolith/open-interpreter/issues/215", "reasoning_content`? in the thinking mode"),
        (400, "Gitlawb/openclaude/issues/859",
         "reasoning_content is missing|missing `?reasoning_content"),
    ),
    *_fixed_by(
        lossy(removing("thinking", "context_management"), of_conversation=True),
        (400, "lbjlaq/Antigravity-Manager/issues/139", "must start with a thinking block"),
    ),
    *_fixed_by(
        (lossy(setting("thinking", {"type": "disabled"})), lossy(setting("enable_thinking", False)),
         lossy(Adjustments(forcing_by="instruction"))),
        (400, "can1357/oh-my-pi/issues/341", "thinking.{0,60}tool_choice"),
        (400, "cloudwego/eino/issues/994", "tool_choice.{0,80}thinking"),
    ),
    *_fixed_by(
        harmless(removing("thinking") | setting("output_config.effort", "low")),
        (400, "Yeachan-Heo/gajae-code/pull/1542", "thinking.type.disabled.{0,3} is not supported"),
    ),
    *_fixed_by(
        harmless(Adjustments(adaptive_thinking=True, budget_thinking=False)),
        (400, "Kilo-Org/kilocode/issues/10729", "thinking.type.enabled.{0,3} is not supported"),
    ),
    *_fixed_by(
        harmless(Adjustments(budget_thinking=True)),
        (400, "anthropics/claude-code/issues/29531", "adaptive('| thinking) is not supported"),
        (400, "google-gemini/gemini-cli/issues/14025", "thinking.level is not supported"),
    ),
    *_fixed_by(
        lossy(Adjustments(thinking=False)),
        (400, "Gitlawb/openclaude/issues/1371", "does not support thinking"),
        (400, "ChatLunaLab/chatluna/issues/519", r"budget \(?\d+\)? is invalid"),
    ),
    *_fixed_by(
        harmless(removing("contents.parts.functionCall.id", "contents.parts.functionResponse.id")),
        (400, "pydantic/pydantic-ai/issues/5081", r'name "id" at .contents'),
    ),
    *_fixed_by(
        harmless(Adjustments(strict_roles=True)),
        (400, "sinaptik-ai/pandas-ai/issues/1365", "must alternate|should be alternating"),
        (400, "xerrors/Yuxi/issues/126", "successive user or assistant messages"),
        (400, "avante-corp/avante.nvim/pull/2695", "role 'user' after role 'tool'"),
    ),
    *_fixed_by(
        harmless(Adjustments(system_role=False, strict_roles=True)),
        (400, "0xPlaygrounds/rig/issues/788", "developer instruction is not enabled"),
        (400, "sgl-project/sglang/issues/892", "system role not supported"),
    ),
    *_fixed_by(
        harmless(Adjustments(strict_ids=True)),
        (400, "editor-code-assistant/eca/issues/233", "a-z, 0-9, with a length of 9"),
    ),
    *_fixed_by(
        harmless(Adjustments(rebuilt=True)),
        (500, "ollama/ollama/issues/17774", "system message must be at the beginning"),
    ),
    *_fixed_by(
        harmless(Adjustments(prefill_by="flag")),
        (400, "huggingface/smolagents/issues/757", "assistant with prefix true"),
    ),
    *_fixed_by(
        harmless(Adjustments(prefill_by="instruction")),
        (400, "QwenLM/qwen-code/issues/8039", "assistant (message|response) prefill"),
    ),
    *_fixed_by(
        TIDY_TOOLS,
        (400, "liliMozi/openhanako/issues/789", "tool names must be unique"),
    ),
    *_fixed_by(
        NO_CACHE_MARKS,
        (400, "cg-dot/vertexai-cf-workers/pull/21", "cache_control: extra inputs"),
    ),
    *_fixed_by(
        _INSTRUCTIONS,
        (400, "diegosouzapw/OmniRoute/issues/1711", "instructions are required"),
    ),
]
# fmt: on
