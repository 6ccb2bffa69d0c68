"""The agents that `rawproxy run` knows, and all that it does for each. docs/agents.md says why."""

from . import agent_settings as settings
from .launch import Agent
from .lineup import DefaultModels

AGENTS = (
    Agent(
        names=("claude", "claude-code"),
        key_variables=("ANTHROPIC_AUTH_TOKEN", "ANTHROPIC_API_KEY"),
        has_claude_login=True,
        environment={
            "ANTHROPIC_BASE_URL": "$url",
            "ANTHROPIC_AUTH_TOKEN": "$key",
            "ANTHROPIC_MODEL": "$model",
            "ANTHROPIC_DEFAULT_FABLE_MODEL": "$usual",
            "ANTHROPIC_DEFAULT_OPUS_MODEL": "$usual",
            "ANTHROPIC_DEFAULT_SONNET_MODEL": "$usual",
            "ANTHROPIC_DEFAULT_HAIKU_MODEL": "$small",
            "ANTHROPIC_SMALL_FAST_MODEL": "$small",
        },
        limits={
            "CLAUDE_CODE_MAX_CONTEXT_TOKENS": "$context",
            "CLAUDE_CODE_MAX_OUTPUT_TOKENS": "$output",
        },
        # Claude Code warns if this is unset.
        defaults={"CLAUDE_CODE_MAX_CONTEXT_TOKENS": "200000"},
        unset=(
            "ANTHROPIC_API_KEY",  # Claude Code would ask whether to use this key
            "ANTHROPIC_UNIX_SOCKET",
            "CLAUDE_CODE_USE_ANTHROPIC_AWS",
            "CLAUDE_CODE_USE_ANTHROPIC_GOOGLE_CLOUD",
            "CLAUDE_CODE_USE_BEDROCK",
            "CLAUDE_CODE_USE_FOUNDRY",
            "CLAUDE_CODE_USE_GATEWAY",
            "CLAUDE_CODE_USE_MANTLE",
            "CLAUDE_CODE_USE_VERTEX",
        ),
        arguments=(("--settings", "$settings"),),
        merged=("--settings",),  # Claude Code reads only the last --settings
        files={"settings.json": settings.claude_settings},
        default_models=DefaultModels(
            "claude-", ("claude-opus-5-5", "claude-sonnet-5-5"), "claude-haiku-4-5"
        ),
        model_variable="ANTHROPIC_MODEL",
        read_model=settings.claude_model,
    ),
    Agent(
        names=("codex",),
        # Codex's .env file could override a variable with a usual name.
        environment={"RAWPROXY_RUN_KEY": "$key"},
        arguments=(
            ("-c", 'model_provider="rawproxy"'),
            (
                "-c",
                'model_providers.rawproxy={name="rawproxy",base_url="$url/v1",wire_api="responses",'
                'env_key="RAWPROXY_RUN_KEY",requires_openai_auth=false}',
            ),
            ("-c", 'model="$model"'),
            ("-c", 'model_catalog_json="$catalog"', "model_context_window=$context"),
            ("-c", 'memories.extract_model="$small"'),
            # Otherwise Codex warns that -c rules out its daemon.
            ("-c", "features.daemon_auto_start=false"),
        ),
        beside=("-c", "--config"),  # a subcommand's -c flags replace those before the subcommand
        escape=settings.in_toml,
        files={"catalog.json": settings.codex_catalog},
        default_models=DefaultModels(r"gpt-[5-9]", ("gpt-6.3-astra",)),
        read_model=settings.codex_model,
    ),
    Agent(
        names=("opencode", "opencode-ai"),
        environment={"OPENCODE_CONFIG_CONTENT": "$config", "RAWPROXY_RUN_KEY": "$key"},
        # A config file would be overridden by the project's own file.
        texts={"config": settings.opencode_config},
        model_prefix="rawproxy/",
    ),
    Agent(
        names=("aider", "aider-chat"),
        environment={
            "OPENAI_BASE_URL": "$url/v1",
            "OPENAI_API_BASE": "$url/v1",
            "AIDER_OPENAI_API_KEY": "$key",
            "AIDER_MODEL": "openai/$model",
            "AIDER_EDITOR_MODEL": "openai/$model",
            "AIDER_WEAK_MODEL": "openai/$small",
            "AIDER_MODEL_METADATA_FILE": "$metadata",
            "AIDER_SHOW_MODEL_WARNINGS": "false",
        },
        arguments=(
            ("--env-file", "$variables"),
            ("--openai-api-base", "$url/v1"),
            ("--set-env", "OPENAI_BASE_URL=$url/v1"),  # aider's config can set variables too
        ),
        merged=("--env-file",),
        files={"variables.env": settings.aider_variables, "metadata.json": settings.aider_metadata},
        model_flags=("--model",),  # aider's -m takes a message
        model_variable="AIDER_MODEL",
        model_prefix="openai/",
    ),
    Agent(
        names=("qwen", "qwen-code"),
        environment={"OPENAI_MODEL": "$model", "QWEN_CODE_SYSTEM_SETTINGS_PATH": "$settings"},
        limits={"QWEN_CODE_MAX_OUTPUT_TOKENS": "$output"},
        # Qwen Code would look for its defaults beside the settings file, which has moved.
        defaults={"QWEN_CODE_SYSTEM_DEFAULTS_PATH": f"{settings.QWEN_FOLDER}/system-defaults.json"},
        unset=("QWEN_OAUTH",),
        files={"settings.json": settings.qwen_settings},
        model_variable="OPENAI_MODEL",
    ),
    Agent(
        names=("goose",),
        environment={
            "GOOSE_PROVIDER": "openai",
            "GOOSE_MODEL": "$model",
            "GOOSE_SUBAGENT_PROVIDER": "openai",
            "GOOSE_SUBAGENT_MODEL": "$model",
            "GOOSE_FAST_MODEL": "$small",
            "OPENAI_BASE_PATH": "v1/chat/completions",
        },
        limits={"GOOSE_CONTEXT_LIMIT": "$context", "GOOSE_MAX_TOKENS": "$output"},
        if_bare=("session",),  # without a config file, a bare `goose` asks for a provider
        model_flags=("--model",),
        model_variable="GOOSE_MODEL",
    ),
    Agent(
        names=("gemini", "gemini-cli"),
        key_variables=("GEMINI_API_KEY", "GOOGLE_API_KEY"),
        environment={
            "GEMINI_CLI_HOME": "$home",
            "GEMINI_API_KEY": "$key",
            "GEMINI_MODEL": "$model",
            # The user's headers may hold another gateway's token. The value is blank and not unset,
            # because a .env file would fill an unset variable.
            "GEMINI_CLI_CUSTOM_HEADERS": " ",
        },
        # The user's own file, so that a decision to trust a folder outlasts this run.
        defaults={"GEMINI_CLI_TRUSTED_FOLDERS_PATH": "$trusted"},
        unset=("GEMINI_CLI_AUTH_OVERRIDE", "GOOGLE_API_KEY"),
        texts={"home": settings.gemini_home, "trusted": settings.gemini_trusted_folders},
        default_models=DefaultModels(
            "gemini-", ("gemini-3.1-pro-preview", "gemini-3-flash-preview")
        ),
        model_variable="GEMINI_MODEL",
    ),
)
