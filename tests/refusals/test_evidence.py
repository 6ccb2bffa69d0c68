"""What a refusal is taken to mean: each row of the table, the rules behind it, waits and sizes."""

import json
import time

import pytest

from rawproxy._dialects import DIALECTS
from rawproxy._dialects.errors import read_error_body
from rawproxy._refusals.evidence import Evidence, Sent
from rawproxy._refusals.sizes import lower_limit, overflow_tokens
from rawproxy._refusals.table import TABLE
from rawproxy._refusals.waits import stated_wait

# A message or a code as the vendor gives it, for each row of the table.
EXAMPLES = {
    "overflow": [
        {"code": "context_length_exceeded"},
        "This model's maximum context length is 131072 tokens",
        "returned the following errors: prompt is too long: 200049 tokens > 200000",
        "Prompt exceeds max length",
        "length of prompt_tokens (68957) must be less than max_seq_len (65536)",
        {"code": "tokens_limit_reached"},
        "This model's maximum prompt length is 131072 but the request contains 537812 tokens",
        "input length and `max_tokens` exceed context limit: 178959 + 64000 > 200000,",
        "invalid params, context window exceeds limit",
        "The input token count (1054016) exceeds the maximum number of tokens allowed",
        "prompt token count of 138898 exceeds the limit of 64000",
        "Invalid request: Your request exceeded model token limit: 262144 (requested: 269030)",
        "Range of input length should be [1, X]",
        "the initial prompt is greater than the context length",
        "However, the model is loaded with context length of only 32768 tokens, which is not",
        "Cannot truncate prompt with n_keep (15028) >= n_ctx (7424)",
        "Input length (160062 tokens) exceeds the maximum allowed length (59862 tokens).",
        "Prompt has 256468 tokens, but the configured context size is 256000 tokens",
        "However, the model's context length is only 202752 tokens, resulting in a maximum",
        "Input validation error: `inputs` tokens + `max_new_tokens` must be <= 4097",
    ],
    "low-tokens": ["Insufficient tokens for this request"],
    "too-large": [
        "The estimated cost is above what one request may spend",
        "Request too large for gpt-4o in organization org-x on tokens per min (TPM): Limit",
        "You requested up to 4096 tokens, but can only afford 222",
        "Prompt tokens limit exceeded: 36163 > 29652",
        "Key=x Current cost: 0.0, Estimated request cost: 3.6432300000000004, Max",
        "预扣费额度失败, 用户剩余额度: $0.411202, 需要预扣费额度: $0.553368",
    ],
    "blocked": [
        "triggering Azure OpenAI's content management policy. Please modify your prompt",
        {"code": "data_inspection_failed"},
        "Content Exists Risk",
    ],
    "unknown-model": [
        {"code": "model_not_found"},
        "Model Not Exist",
        "deepseek-chat is not a valid model ID",
        "The 'gpt-5.1-codex' model is not supported when using Codex with a ChatGPT account.",
        "当前分组 x 下对于模型 gpt3 无可用渠道 (request id: x)",
    ],
    "bad-key": [
        "API key expired",
        "API key not valid",
        "Please pass a valid API key",
        "Your API key was reported as leaked",
        {"code": "CONSUMER_SUSPENDED"},
        "Incorrect API key provided: x",
        "invalid api key",
        "The security token included in the request is invalid.",
        "This organization has been disabled.",
        {"code": "organization_restricted"},
    ],
    "spent": [
        {"code": "GenerateRequestsPerDayPerProjectPerModel-FreeTier"},
        "Insufficient Balance",
        "余额不足或无可用资源包,请充值。",
        "用户额度不足, 剩余额度: ¥-0.136964 (request id: x)",
        {"code": "insufficient_user_quota"},
        "Your credit balance is too low to access the Anthropic API",
        "You have reached your specified API usage limits",
        {"code": "billing_not_active"},
        "Billing hard limit has been reached.",
        {"code": "usage_limit_reached"},
        "You've reached your usage limit for this billing cycle",
        {"code": "Arrearage"},
        "You have run out of credits or need a Grok subscription",
        "credits or reached its monthly spending limit. To continue making API",
        "Credit limit exceeded",
        "You requested up to 32000 tokens, but can only afford 0",
        "Key limit exceeded (total limit)",
        "You have no quota",
        {"code": "insufficient_quota"},
    ],
    "rate-limit": [
        "For details, see: https://help.aliyun.com/zh/model-studio/error-code#token-limit",
        "Rate limit reached for model gemma2-9b-it in organization x service tier on_demand",
        "Tokens per minute limit exceeded - too many tokens processed.",
    ],
    "overload": [
        {"code": "engine_overloaded_error"},
    ],
    "adjusted": [
        "Corrupted thought signature.",
        "Thinking level is not supported for this model.",
        "Budget 0 is invalid. This model only works in thinking mode.",
        "Unknown name \"id\" at 'contents[1].parts[0].function_call'",
        "This model doesn't support tool use in streaming mode.",
        "target type: messages[0]: unknown variant `image_url`, expected `text` at line 1",
        "this model does not support image input (ref: x)",
        "image input is not supported - hint: if this is unexpected, you may need to provide",
        "/config/models/kimi_k2 is not a multimodal model",
        "image_url is only supported by certain models.",
        "message[0].content must be a string",
        "Function call is missing a thought_signature in functionCall parts",
        "messages.1.content.0: Invalid `signature` in `thinking` block",
        "Unable to submit request because Thought signature is not valid.",
        {"code": "invalid_encrypted_content"},
        "The content[].thinking in the thinking mode must be passed back to the API",
        "The `reasoning_content` in the thinking mode must be passed back to the API.",
        "thinking is enabled but reasoning_content is missing in assistant tool call message",
        "final `assistant` message must start with a thinking block (preceeding the lastmost",
        "Thinking may not be enabled when tool_choice forces tool use.",
        "tool_choice parameter does not support being set to required or object in thinking",
        '"thinking.type.disabled" is not supported for this model',
        '"thinking.type.enabled" is not supported for this model',
        "are supported for thinking; 'adaptive' is not supported.",
        '"llama3.1:8b" does not support thinking',
        "Conversation roles must alternate user/assistant/user/assistant/...",
        "does not support successive user or assistant messages (messages[0] and",
        "Unexpected role 'user' after role 'tool'",
        "Tool call id was 2968-LWy3uasib but must be a-z, A-Z, 0-9, with a length of 9.",
        "system message must be at the beginning",
        "last role User or Tool (or Assistant with prefix True) for serving but got",
        "This model does not support assistant message prefill",
        "Tool names must be unique.",
        "*.cache_control: Extra inputs are not permitted",
        "Instructions are required",
        "Developer instruction is not enabled for models/gemma-3-27b-it",
        "System role not supported",
    ],
    "no-tools": [
        "Function calling is not enabled for models/gemma-3-27b-it",
        "registry.ollama.ai/library/gemma3:4b does not support tools",
        '"auto" tool choice requires --enable-auto-tool-choice and --tool-call-parser to be',
        "No endpoints found that support tool use",
        "Unrecognized request argument supplied: tools (request id: x)",
    ],
}


def evidence(error, status=400, prompt="Hi", headers=(), **sent):
    error = {"message": error} if isinstance(error, str) else {"message": "No.", **error}
    failure = read_error_body(json.dumps({"error": error}).encode(), status, "chat")
    failure.headers = [(name.encode(), value.encode()) for name, value in dict(headers).items()]
    doc = {"messages": [{"role": "user", "content": prompt}], **sent}
    return Evidence(failure, Sent(doc, [], "the-model"))


@pytest.mark.parametrize("row", TABLE, ids=lambda row: row.words)
def test_each_row_decides_a_real_error_and_no_echo_of_it(row):
    found = [each for each in EXAMPLES[row.verdict] if evidence(each, row.status).row is row]
    assert found
    text = found[0] if isinstance(found[0], str) else found[0]["code"]
    assert evidence(f"Invalid value: '{text}'.", prompt=text).row is None


@pytest.mark.parametrize(
    ("error", "status", "verdict"),
    [
        ("Refused.", 400, "other"),
        ("Refused.", 401, "bad-key"),
        ("Refused.", 429, "rate-limit"),
        ("Refused.", 503, "overload"),
        ("Model the-model not supported", 401, "unknown-model"),
        ({"param": "model"}, 400, "unknown-model"),
        ("Your conversation is too long for the 8k token window", 400, "overflow"),
        ("Your input was flagged for harassment", 403, "blocked"),
        ("Reduce the length of your prompt.", 400, "overflow"),
        ("The reply was blocked by our moderation", 400, "blocked"),
        ("This prompt violates the terms of use", 422, "blocked"),
        ("The text may hold sensitive words", 451, "blocked"),
        ({"code": "weapons_policy"}, 400, "blocked"),
        ("输入包含敏感内容", 400, "blocked"),
        ("Our safeguards flagged this message", 400, "blocked"),
        ("Violated a guardrail", 403, "blocked"),
        ("top_k is not supported by an-uncensored-model", 400, "other"),
        ("Request blocked by IP filter", 403, "other"),
        ("This request violates your model access policy", 403, "other"),
        ("The safety check is unavailable", 400, "other"),
        ("Your account was suspended under our usage policy", 403, "other"),
        ("No provider matches your data policy", 404, "other"),
        ("No such model: the-model", 400, "unknown-model"),
        ("The model `the-model` has been decommissioned", 400, "unknown-model"),
        ("the-model is no longer available", 410, "unknown-model"),
        ("The model `another` does not exist", 400, "other"),
        ("The seed for this model is invalid", 400, "other"),
        ("This model no longer takes a temperature", 400, "other"),
        ("The model is not available, try later", 503, "overload"),
        ("The estimated cost is a number", 400, "other"),
        ("Daily limit reached", 429, "rate-limit"),
        ("Too many input tokens", 422, "overflow"),
        ("Context size has been exceeded", 500, "overflow"),
        ("This request would exceed your 20,000 input tokens per minute", 400, "other"),
        ("The prompt is too long for your tier", 429, "rate-limit"),
        ("'messages[2].id': string too long. Expected at most 40", 400, "other"),
        ("This model does not support image/bmp", 400, "other"),
    ],
)
def test_errors_that_no_row_knows(error, status, verdict):
    assert evidence(error, status).verdict == verdict


def test_a_prompt_that_merely_mentions_a_wording_hides_only_verdicts_on_keys():
    prompt = "Handle the errors about prompt is too long and credit balance is too low, please."
    assert evidence("prompt is too long: 9 tokens > 8 maximum", prompt=prompt).verdict == "overflow"
    assert evidence("Your credit balance is too low.", prompt=prompt).verdict == "other"


def test_an_overflow_is_known_even_if_the_prompt_holds_a_log_of_one():
    error = (
        "request (%d tokens) exceeds the available context size (8192 tokens), try increasing it"
    )
    assert evidence(error % 9999, prompt=f"Why this? {error % 9000}").verdict == "overflow"


LATER = time.time() + 3600
LEFT = {"x-ratelimit-remaining-tokens": "0", "x-ratelimit-remaining-requests": "4"}


@pytest.mark.parametrize(
    ("error", "headers", "seconds"),
    [
        ("No.", {"retry-after": "7", "retry-after-ms": "6500"}, 6.5),
        ("Try again in 2s", {"retry-after": "7"}, 7),
        ("No.", {"retry-after": "Wed, 01 Jan 2020 00:00:00 GMT"}, 0),
        ("No.", {"retry-after": "soon"}, None),
        ("No.", {"retry-after": "nan"}, None),
        ("Please try again in 9m38.5s.", {}, 578.5),
        ("Please try again in 644ms.", {}, 0.644),
        ("Please wait 33 seconds before retrying.", {}, 33),
        ("Please retry after 60 seconds.", {}, 60),
        ("Please wait 30 more seconds.", {}, 30),
        ("Please wait 3 more hands.", {}, None),
        ("Try again in 2 days", {}, 2 * 86400),
        ("Your quota resets in 1 month", {}, 30 * 86400),
        ({"details": [{"retryDelay": "47s"}]}, {}, 47),
        ({"resets_in_seconds": 17778}, {}, 17778),
        (
            "No.",
            LEFT | {"x-ratelimit-reset-tokens": "7.5s", "x-ratelimit-reset-requests": "6m"},
            7.5,
        ),
        ("No.", {"x-ratelimit-reset-tokens": "7.5s"}, None),
    ],
)
def test_waits(error, headers, seconds):
    assert stated_wait(evidence(error, 429, headers=headers)) == seconds


def test_a_wait_may_be_a_point_in_time_inside_the_body():
    inner = {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": str(int(LATER * 1000))}
    assert 3000 < stated_wait(evidence({"metadata": {"headers": inner}}, 429)) <= 3600


WINDOW = "This model's maximum context length is 32768 tokens. However, "


@pytest.mark.parametrize(
    ("error", "figures", "next_limit"),
    [
        ("prompt is too long: 40,000 tokens > 32,768 maximum", (40000, 32768), None),
        (WINDOW + "your messages resulted in 40000 tokens.", (40000, 32768), None),
        (
            "Input length (40000) exceeds model's maximum context length (32768).",
            (40000, 32768),
            None,
        ),
        ({"message": "Prompt too long", "code": "1261"}, None, None),
        ("invalid params, context window exceeds limit (2013)", None, None),
        (WINDOW + "you requested 56768 tokens (24768 in the messages, 32000 more)", None, 7000),
        (WINDOW + "you requested 64000 tokens (32000 in the messages, 32000 more)", None, None),
        (WINDOW + "you requested 32000 output tokens and have at least 769 tokens", None, 16384),
        ("Your request exceeded model token limit: 32768 (requested: 56768)", None, 7000),
        ("input length and `max_tokens` exceed context limit: 24768 + 32000 > 32768", None, 7000),
        ("Request too large for it (TPM): Limit 9000, Requested 33000", None, 7000),
        ("max_total_tokens (56768) must be less than or equal to max_seq_len (32768)", None, 7000),
        ("You requested up to 32000 tokens, but can only afford 8000.", None, 7000),
        ("max_tokens: 32000 > 8,192, which is the maximum for model-20250805", None, 8192),
        ("`max_tokens` must be less than or equal to `16384`", None, 16384),
        ("maxOutputTokens must be from 1 (inclusive) to 8193 (exclusive)", None, 8192),
        ("<400> max_tokens is too large (2013)", None, 16384),
        ("'max_tokens' is not supported in version 2025-01-01.", None, None),
    ],
)
def test_figures_are_used_only_where_they_are_certain(error, figures, next_limit):
    found = evidence(error, max_tokens=32000)
    change = lower_limit(found, DIALECTS["chat"].fields)
    assert (change and change.adjustments.max_output_tokens) == next_limit
    assert found.verdict != "overflow" or overflow_tokens(found) == figures
