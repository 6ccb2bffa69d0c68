"""`rawproxy check`: a few small requests that show what a backend can do and what it needs."""

import argparse
import json
import re
import shlex
import sys

import trio
from msgspec.structs import replace

from .._config.address import parse_address
from .._config.patterns import dead_routes
from .._dialects import DIALECTS
from .._model import Doc, Failure, Repair, Settings
from .._model.settings import UpstreamSettings
from .._refusals.table import Verdict
from .._server.catalog import all_models
from .._upstream.routes import Routes
from .flags import UsageError, demo_backend_if_asked, settings_from
from .probe import Probe, probing

_COUNTING = "Count from 1 to 12, separated by commas."
_WEATHER = "Call get_weather for Paris and for Tokyo, both at once."
_SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
_FUNCTION = {"name": "get_weather", "description": "Get a city's weather.", "parameters": _SCHEMA}
_REPEATED_FLAGS = ("small-model", "context-tokens", "num-ctx", "api-key-env", "ca-file")
_TOKEN_LIMIT = 600  # enough for a reasoning model to get to its answer

_AGENTS = "Coding agents will fail"
_NO_TOOLS = {
    "none": f"{_AGENTS}: this model made no tool call, even with the tools in its prompt.",
    "emulate": f"{_AGENTS} without tools = emulate: this backend makes no tool calls itself.",
    "recover": f"{_AGENTS} without tools = recover: this backend leaves tool calls in the text.",
}
_OPENED = (
    "Reasoning will show in answers without starts_in_reasoning: "
    "this model writes only the closing think tag."
)


def main(flags: argparse.Namespace) -> int:
    with demo_backend_if_asked(flags):
        settings = settings_from(flags)
        for warning in dead_routes(settings.routes):
            print(f"warning: {warning}", file=sys.stderr)
        results = trio.run(_check_all, flags, settings)
    usable = all(result["usable"] for result in results)
    if flags.json:
        one = {"usable": usable, "upstreams": results} if len(results) > 1 else results[0]
        print(json.dumps(one, indent=2))
    else:
        print("\n\n".join(map(_as_text, results)))
    return 0 if usable else 1


async def _check_all(flags: argparse.Namespace, settings: Settings) -> list[Doc]:
    fixed = [d for route in settings.routes for d in route.to if "{" not in d.model]
    routed = {destination.upstream: destination.model for destination in fixed}
    if flags.config and flags.model:
        try:
            targets = Routes(settings, {}).find(flags.model)
        except Failure as failure:
            raise UsageError(f"--model: {failure.message}") from None
        chosen = {target.backend.name: target.model for target in targets}
    else:
        chosen = {name: routed.get(name, "") for name in settings.upstreams}
    return [await _Check(flags, settings, name, model).run() for name, model in chosen.items()]


class _Check:
    """Probes one upstream: which dialects it speaks, whether tools work, and what needs repair."""

    def __init__(
        self, flags: argparse.Namespace, settings: Settings, name: str, model: str
    ) -> None:
        self._flags = flags
        self._settings = settings
        self._name = name
        self._upstream = settings.upstreams[name]
        self._model = model
        self._repairs: set[str] = set()

    async def run(self) -> Doc:
        upstream = self._upstream
        address = parse_address(upstream.url, upstream.dialect)
        result: Doc = {"usable": False, "url": address.shown(address.base)}
        if not self._model:
            _progress("listing models")
            self._model = next(iter(await self._model_names()), "")
        result["model"] = self._model
        probes = {}
        for dialect in dict.fromkeys((upstream.dialect, *DIALECTS)):
            _progress(f"trying the {dialect} dialect")
            probes[dialect] = await self._ask(replace(upstream, dialect=dialect), _COUNTING)
            if probes[dialect].is_unreachable:
                break
        spoken = result["dialects"] = [name for name, probe in probes.items() if not probe.error]
        if not spoken:
            return result | {"problem": await self._diagnose(list(probes.values()))}
        upstream, first = replace(upstream, dialect=spoken[0]), probes[spoken[0]]
        self._note(first)
        address = parse_address(upstream.url, upstream.dialect)
        result["url"] = address.shown(address.base)
        tools, calling = await self._check_tools(upstream)
        whole = Repair.JSON_FOR_STREAM in first.log.edits.repairs
        needs: Doc = {"tools": tools} if tools in ("recover", "emulate") else {}
        warnings = [_NO_TOOLS[tools]] if tools in _NO_TOOLS else []
        if is_opened := first.starts_in_reasoning or calling.starts_in_reasoning:
            warnings.append(_OPENED)
        if is_opened or upstream.starts_in_reasoning:
            needs["starts_in_reasoning"] = True
        return result | {
            "usable": True,
            "dialect": spoken[0],
            "streams": first.writes > 2 and not whole,
            "first_token_ms": round((first.log.first_token or 0) * 1000),
            "tools": tools,
            "parallel_calls": len(calling.calls) > 1,
            "reasoning": first.reasons or calling.reasons,
            "usage": bool(first.log.usage.output),
            "repairs": sorted(self._repairs),
            "warnings": warnings,
            "command": self._command(spoken[0], needs),
        }

    async def _check_tools(self, upstream: UpstreamSettings) -> tuple[str, Probe]:
        """The first `--tools` mode in which the model makes a call."""
        for mode in ("recover", "emulate"):
            _progress("trying tools" if mode == "recover" else "trying emulated tools")
            probe = await self._ask(replace(upstream, tools=mode), _WEATHER, with_tool=True)
            as_text = probe.log.edits.repairs.pop(Repair.CALL_AS_TEXT, 0)
            self._note(probe)
            if probe.calls:
                return mode if as_text or mode == "emulate" else "native", probe
        return "none", probe

    def _with(self, upstream: UpstreamSettings) -> Settings:
        server = replace(self._settings.server, keepalive=0, state="memory")
        return Settings(
            {self._name: replace(upstream, repair=True)}, (), server, self._settings.limits
        )

    async def _ask(self, upstream: UpstreamSettings, prompt: str, with_tool: bool = False) -> Probe:
        doc = {"model": self._model, "messages": [{"role": "user", "content": prompt}]}
        tools = {"tools": [{"type": "function", "function": _FUNCTION}]} if with_tool else {}
        with probing(self._with(upstream)) as probe:
            return await probe.ask({**doc, **tools, "max_tokens": _TOKEN_LIMIT})

    async def _model_names(self) -> list[str]:
        with probing(self._with(self._upstream)) as probe:
            try:
                return list(await all_models(probe.ctx))
            except Failure:
                return []  # the probes that follow will show why

    def _note(self, probe: Probe) -> None:
        self._repairs.update(repair.value for repair in probe.log.edits.repairs)

    async def _diagnose(self, probes: list[Probe]) -> str:
        for probe in probes:
            if probe.status in (401, 403) or Verdict.BAD_KEY in probe.log.refusals:
                said = probe.error.rpartition("refusal was ")[2]
                if self._upstream.keys:
                    return f"The backend rejected the key: {said}"
                return f"The backend wants a key; name its variable with --api-key-env: {said}"
        for probe in probes:
            if probe.status in (400, 404, 422) and re.search(
                r"\bmodel", probe.error.partition("(from ")[0], re.IGNORECASE
            ):
                offered = ", ".join((await self._model_names())[:10])
                advice = f" It offers: {offered}." if offered else " Name another with --model."
                return (
                    f"The backend does not accept the model {self._model!r}: {probe.error}.{advice}"
                )
        if other := next((probe for probe in probes if probe.status not in (404, 405)), None):
            return (
                "Check the URL: " if other.is_unreachable else "The backend failed: "
            ) + other.error
        return f"Check the URL: no LLM API answers there. {probes[0].error}"

    def _command(self, dialect: str, needs: Doc) -> str:
        flags = self._flags
        if flags.config:
            table = {"dialect": dialect, **needs}
            lines = [f"{key} = {json.dumps(value)}" for key, value in table.items()]
            return "\n".join([f"[upstreams.{self._name}]", *lines])
        url = re.sub(r"(^|//)[^/]*@", r"\1USER:PASSWORD@", flags.upstream or "")
        for secret in parse_address(self._upstream.url).secrets:
            url = url.replace(f"={secret}", "=SECRET")
        source = {"provider": flags.provider, "upstream": url}
        options = {**({} if flags.demo else source), "dialect": dialect, "model": self._model}
        options |= {name: getattr(flags, name.replace("-", "_")) for name in _REPEATED_FLAGS}
        pairs = [*options.items(), *needs.items()]
        pairs += [("header", f"{name}: VALUE") for name in self._upstream.headers]
        words = [word for name, value in pairs if value for word in _as_flag(name, value)]
        program = ["rawproxy", "--demo"] if flags.demo else ["rawproxy"]
        return shlex.join([*program, *words])


def _as_flag(name: str, value: object) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    return [flag] if value is True else [flag, str(value)]


def _progress(step: str) -> None:
    print(f"... {step}", file=sys.stderr, flush=True)


def _as_text(result: Doc) -> str:
    if not result["usable"]:
        return f"{result['url']} is not usable.\n{result['problem']}"
    rows = []
    for name, value in result.items():
        if name not in ("usable", "dialect", "command", "warnings"):
            shown = (", ".join(value) or "none") if type(value) is list else value
            shown = ("yes" if value else "not seen") if type(value) is bool else shown
            rows.append(f"{name.replace('_', ' '):16}{shown}")
    rows += [f"\nWarning: {warning}" for warning in result["warnings"]]
    return "\n".join([*rows, "", "Usable. Use:", result["command"]])
