"""Builds the settings that agents take only as documents, merged with the user's own."""

import contextlib
import json
import os
import re
import sys
from pathlib import Path

from .._dialects.responses.catalog import catalog_entry
from .._model import Doc, Listing
from .._wire.json import as_object, as_objects, as_text, load_object
from .command import Command
from .flags import UsageError
from .launch import Launch
from .lineup import output_limit

_CLAUDE_ALIAS = re.compile(r"(default|best|opusplan|opus|sonnet|haiku|fable)(\[1m\])?").fullmatch
_CLAUDE_WINDOWS = range(100_000, 1_000_001)  # Claude Code warns about any other size
_CLAUDE_LEAST_CONTEXT = 48_000  # Claude Code's prompt and reserves take about 40,000
_GEMINI_AUTH = "gemini-api-key"
_GEMINI_CONTEXT = 1_048_576  # Gemini CLI assumes this size for every model
_GEMINI_LOGINS = ("oauth_creds.json", "google_accounts.json")
# Gemini CLI's names for the requests that would otherwise go to one of Google's models.
_GEMINI_SMALL_JOBS = (
    *("classifier", "edit-corrector", "fast-ack-helper", "prompt-completion"),
    *("summarizer-default", "summarizer-shell"),
)
_GEMINI_MAIN_JOBS = (
    *("gemini-3-flash-base", "loop-detection-double-check"),
    *("chat-compression-default", "agent-history-provider-summarizer"),
)
_GEMINI_SUBAGENTS = ("codebase_investigator", "cli_help")
_OPENCODE_AGENTS = ("build", "plan", "general", "explore", "title", "summary", "compaction")
_QWEN_FOLDERS = {
    "darwin": "/Library/Application Support/QwenCode",
    "win32": "C:/ProgramData/qwen-code",
}
_STRING_OR_COMMENT = re.compile(r'("(?:\\.|[^"\\])*")|//[^\n]*|/\*.*?\*/', re.DOTALL)

QWEN_FOLDER = _QWEN_FOLDERS.get(sys.platform, "/etc/qwen-code")


def claude_model(command: Command) -> str:
    own = _own_claude_settings(command)
    variable = as_object(own.get("env")).get("ANTHROPIC_MODEL")
    name = command.value("--model") or as_text(variable or own.get("model"))
    return "" if _CLAUDE_ALIAS(name) else name


def claude_settings(launch: Launch) -> Doc:
    """Claude Code's settings. They repeat the variables, as settings override the environment."""
    models, variables = launch.models, launch.variables() | _claude_sizes(launch)
    blanked = [name for name in launch.agent.unset if launch.key or name != "ANTHROPIC_API_KEY"]
    ours: Doc = {"env": dict.fromkeys(blanked, "") | variables}
    if not launch.is_anthropic:
        ours["disableAutoMode"] = "disable"  # auto mode relies on a check in Anthropic's servers
    if models.usual:
        rows = [_claude_row(listing) for listing in models.listed]
        ours["modelPicker"] = {"replaceBuiltInOptions": True, "options": rows}
    way_in = [*blanked, "ANTHROPIC_BASE_URL", "ANTHROPIC_AUTH_TOKEN"]
    fixed = {name: value for name, value in ours["env"].items() if name in way_in}
    return _merged(_merged(ours, _own_claude_settings(launch.command)), {"env": fixed})


def _claude_sizes(launch: Launch) -> dict[str, str]:
    size, variables = launch.models.context_tokens or 0, {}
    if launch.models.usual and not launch.is_anthropic:
        # Otherwise the Default row of the model picker claims a million tokens.
        variables["CLAUDE_CODE_DISABLE_1M_CONTEXT"] = "1"
    if size in _CLAUDE_WINDOWS:
        # Under a Claude model's name, this is the only limit that counts.
        variables["CLAUDE_CODE_AUTO_COMPACT_WINDOW"] = str(size)
    elif 0 < size < _CLAUDE_LEAST_CONTEXT:
        variables["CLAUDE_CODE_MAX_CONTEXT_TOKENS"] = str(_CLAUDE_LEAST_CONTEXT)
        launch.models.notes.append(
            f"{size:,} tokens of context are few for Claude Code; it is told "
            f"{_CLAUDE_LEAST_CONTEXT:,}, or it would compact at every turn"
        )
    return variables


def _claude_row(listing: Listing) -> Doc:
    size = f", {listing.context_tokens:,} tokens" if listing.context_tokens else ""
    return {"model": listing.name, "label": listing.model, "description": f"rawproxy{size}"}


def _own_claude_settings(command: Command) -> Doc:
    given = command.value("--settings")
    return _parsed(given if given.lstrip()[:1] in ("", "{") else _read(given), "--settings")


def opencode_config(launch: Launch) -> Doc:
    models = {listing.name: _opencode_model(listing) for listing in launch.models.listed}
    provider = {
        "npm": "@ai-sdk/openai-compatible",
        "options": {"baseURL": f"{launch.url}/v1", "apiKey": "{env:RAWPROXY_RUN_KEY}"},
        "models": models,
        "whitelist": list(models),
    }
    chosen = {"model": launch.models.main, "small_model": launch.models.small}
    ours = {role: f"rawproxy/{listing.name}" for role, listing in chosen.items() if listing} | {
        "provider": {"rawproxy": provider},
        "enabled_providers": ["rawproxy"],
        "disabled_providers": [],
        # An empty name undoes the user's choice of another provider's model.
        "agent": {name: {"model": ""} for name in _OPENCODE_AGENTS},
    }
    name = "OPENCODE_CONFIG_CONTENT"
    return _merged(_parsed(launch.environment.get(name, ""), name), ours)


def _opencode_model(listing: Listing) -> Doc:
    inputs = ["text", "image"] if listing.images else ["text"]
    model: Doc = {"name": listing.model, "modalities": {"input": inputs, "output": ["text"]}}
    if listing.context_tokens:
        model["limit"] = {"context": listing.context_tokens, "output": output_limit(listing)}
    return model


def aider_variables(launch: Launch) -> str:
    """A .env file for aider. Such files override the environment, and --env-file is read last."""
    variables = launch.variables().items()
    ours = "".join(f"{name}={json.dumps(value, ensure_ascii=False)}\n" for name, value in variables)
    own = launch.command.value("--env-file") or launch.environment.get("AIDER_ENV_FILE", "")
    return f"{_read(own)}\n{ours}" if os.path.isfile(own) else ours


def aider_metadata(launch: Launch) -> Doc:
    return {f"openai/{listing.name}": _aider_model(listing) for listing in launch.models.listed}


def _aider_model(listing: Listing) -> Doc:
    limits = {
        "max_input_tokens": listing.context_tokens,
        "max_output_tokens": output_limit(listing),
    }
    known = {name: limit for name, limit in limits.items() if limit}
    return {"litellm_provider": "openai", "mode": "chat", **known}


def qwen_settings(launch: Launch) -> Doc:
    """Qwen Code's system settings, which override all others, merged with any administrator's."""
    main, small = launch.models.main, launch.models.small
    ours = {
        "security": {"auth": {"selectedType": "openai"}},
        "modelProviders": {"openai": [_qwen_model(launch, each) for each in launch.models.listed]},
        "model": {"name": main and main.name},
        "fastModel": small and small.name,
    }
    path = launch.environment.get("QWEN_CODE_SYSTEM_SETTINGS_PATH", f"{QWEN_FOLDER}/settings.json")
    return _merged(_saved(path), ours)


def _qwen_model(launch: Launch, listing: Listing) -> Doc:
    size = {"contextWindowSize": listing.context_tokens} if listing.context_tokens else {}
    place = {"baseUrl": f"{launch.url}/v1", "envKey": "OPENAI_API_KEY"}
    return {"id": listing.name, "name": listing.model, **place, "generationConfig": size}


def gemini_home(launch: Launch) -> str:
    """Make a home folder of links to the user's, with other settings and without the login.

    Nothing simpler works. Gemini CLI takes system settings only from root. It also forgets an auth
    type from the environment when it restarts, yet writes that type into the user's settings.
    """
    project = Path(".gemini/settings.json").absolute()
    auth = as_object(as_object(_saved(project).get("security")).get("auth"))
    if auth.get("selectedType", _GEMINI_AUTH) != _GEMINI_AUTH:
        raise UsageError(
            f"security.auth.selectedType in {project} would lead around the proxy; "
            "remove it, or start in another folder"
        )
    own, ours = _own_gemini_folder(launch), launch.folder / "home/.gemini"
    ours.mkdir(parents=True)
    # Create these in the real home, or chats and checkpoints would be deleted with the temporary
    # one.
    for name in ("tmp", "history"):
        with contextlib.suppress(OSError):
            (own / name).mkdir(parents=True, exist_ok=True)
    _link_entries(own.parent, ours.parent, but=(own.name,))
    _link_entries(own, ours, but=("settings.json", *_GEMINI_LOGINS))
    launch.write("home/.gemini/settings.json", _gemini_settings(launch))
    return str(ours.parent)


def gemini_trusted_folders(launch: Launch) -> str:
    return str(_own_gemini_folder(launch) / "trustedFolders.json")


def _own_gemini_folder(launch: Launch) -> Path:
    return Path(launch.environment.get("GEMINI_CLI_HOME") or Path.home(), ".gemini").absolute()


def _gemini_settings(launch: Launch) -> Doc:
    own, models = _saved(_own_gemini_folder(launch) / "settings.json"), launch.models
    overrides = [
        {"match": {"model": job}, "modelConfig": {"model": listing.name}}
        for listing, jobs in ((models.small, _GEMINI_SMALL_JOBS), (models.main, _GEMINI_MAIN_JOBS))
        if listing
        for job in jobs
    ]
    earlier = as_objects(as_object(own.get("modelConfigs")).get("customOverrides"))
    ours: Doc = {
        "security": {"auth": {"selectedType": _GEMINI_AUTH, "enforcedType": _GEMINI_AUTH}},
        "modelConfigs": {"customOverrides": [*earlier, *overrides]},
    }
    if models.main:
        inherits = {"modelConfig": {"model": "inherit"}}
        ours["agents"] = {"overrides": dict.fromkeys(_GEMINI_SUBAGENTS, inherits)}
    if models.context_tokens:
        share = as_object(own.get("model")).get("compressionThreshold")
        tokens = models.context_tokens * (share if isinstance(share, int | float) else 0.5)
        ours["model"] = {"compressionThreshold": tokens / _GEMINI_CONTEXT}
    return _merged(own, ours)


def _link_entries(source: Path, folder: Path, but: tuple[str, ...]) -> None:
    with contextlib.suppress(OSError):  # there may be no home, or no right to make links
        for entry in source.iterdir():
            if entry.name not in but:
                (folder / entry.name).symlink_to(entry, os.path.isdir(entry))


def _saved(path: str | Path) -> Doc:
    return _parsed(_read(str(path)), str(path)) if os.path.isfile(path) else {}


def _merged(base: Doc, winner: Doc) -> Doc:
    both = (key for key in winner if type(base.get(key)) is type(winner[key]) is dict)
    return base | winner | {key: _merged(base[key], winner[key]) for key in both}


def _read(path: str) -> str:
    try:
        return Path(path).read_text("utf-8-sig", "replace")
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None


def _parsed(text: str, source: str) -> Doc:
    plain = _STRING_OR_COMMENT.sub(r"\1", text).strip() or "{}"
    if (doc := load_object(plain.encode(errors="replace"))) is None:
        raise UsageError(f"{source} does not hold a JSON object")
    return doc


def codex_catalog(launch: Launch) -> Doc | None:
    """A catalog of the proxy's models for Codex.

    Returns None if the installed Codex cannot print its own instructions, or rejects the catalog.
    """
    if not launch.models.main:
        return None
    home = {"CODEX_HOME": str(launch.folder)}
    printed = launch.ask_agent("debug", "models", "--bundled", **home) or b""
    bundled = as_objects(as_object(load_object(printed)).get("models"))
    # The instructions for a model in a `tool_mode` describe tools that others do not get.
    usable = [entry for entry in bundled if as_text(entry.get("base_instructions"))]
    if not (plainest := min(usable, key=lambda entry: bool(entry.get("tool_mode")), default=None)):
        return None
    known = {as_text(entry.get("slug")): entry for entry in bundled}
    entries = []
    for rank, listing in enumerate(launch.models.listed):
        entry = catalog_entry(listing, plainest["base_instructions"]) | known.get(listing.model, {})
        entry |= {"slug": listing.name, "priority": rank, "visibility": "list", "upgrade": None}
        if size := listing.context_tokens:
            entry |= {"context_window": size, "max_context_window": size}
        entries.append(entry)
    trial = f'model_catalog_json="{in_toml(launch.write("trial.json", {"models": entries}))}"'
    accepted = launch.ask_agent("debug", "models", "-c", trial, **home) is not None
    return {"models": entries} if accepted else None


def codex_model(command: Command) -> str:
    pairs = (option.value.partition("=") for option in command.options("-c", "--config"))
    overrides = {key.strip(): value.strip(" \"'") for key, _, value in pairs}
    return command.value("-m", "--model") or overrides.get("model", "")


def in_toml(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)[1:-1]
