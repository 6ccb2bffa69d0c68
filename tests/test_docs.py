"""The docs agree with the product, and their examples run."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import rawproxy
from rawproxy._model import Edits, Repair, settings
from rawproxy._upstream.routes import Routes

from .support import core, declared, docs, process, wire


def examples(language, keep=lambda block: True):
    found = [
        (page.name, block)
        for page in docs.PAGES
        for block in docs.blocks(page, language)
        if keep(block)
    ]
    return pytest.mark.parametrize(
        "example", [block for _, block in found], ids=[name for name, _ in found]
    )


@pytest.fixture(scope="module")
def demo():
    with process.started("--demo") as running:
        yield running.url


def named_in_tables(page):
    cells = re.findall(r"^\| (`.*?`) \|", (docs.ROOT / page).read_text(), re.MULTILINE)
    return set(re.findall(r"`(.*?)`", " ".join(cells)))


def test_every_repair_and_every_setting_is_documented():
    assert named_in_tables("docs/repairs.md") == set(Repair)
    keys = {
        *settings.ServerSettings.__struct_fields__,
        *settings.UpstreamSettings.__struct_fields__,
    }
    assert keys <= named_in_tables("docs/configuration.md")
    assert set(settings.ClientSettings.__struct_fields__) <= named_in_tables("docs/teams.md")
    assert set(settings.Limits.__struct_fields__) <= named_in_tables("docs/operations.md")


@pytest.mark.parametrize("page", docs.PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / (target or page.name)).read_text(errors="replace")  # or an image
        headings = [
            re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in re.findall("#+ (.*)", text)
        ]
        assert not anchor or anchor in headings, (target, anchor)


@examples("toml", lambda block: "[upstreams" in block)
def test_configs_load(example, tmp_path, monkeypatch):
    for name in re.findall(r"env:(\w+)", example):
        monkeypatch.setenv(name, f"dummy-{name}")
    (tmp_path / "c.toml").write_text(example)
    assert rawproxy.Config.load(tmp_path / "c.toml")._settings.upstreams


@examples("python")
def test_python_examples_run(example, demo):
    program = example.replace("http://127.0.0.1:8484", demo)
    lines = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert [line[:10] for line in lines] == ["Hello from"] * example.count("print(")


@examples("sh", lambda block: block.startswith(("curl", "rawproxy check")))
def test_shell_examples_run(example, demo):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = example.replace("http://127.0.0.1:8484", demo)
    output = subprocess.check_output(script, shell=True, text=True, env=os.environ | {"PATH": path})
    assert re.search("message_stop|Usable", output)


@pytest.mark.parametrize(
    ("asked", "sent"),
    [
        ("claude-sonnet-4-6", "anthropic/claude-sonnet-4-6"),
        ("claude-3-opus-20240229", "anthropic/claude-opus-4-6"),
        ("grok-9", "xai/grok-9"),
        ("google/gemini-3", "google/gemini-3"),
    ],
)
def test_the_example_mapping(monkeypatch, asked, sent):
    monkeypatch.setenv("GATEWAY_KEY", "dummy")
    config = rawproxy.Config.load(docs.ROOT / "examples/provider-prefixes.toml")
    assert [target.model for target in Routes(config._settings, {}).find(asked)] == [sent]


def test_the_translation_example():
    given, sent = map(json.loads, docs.blocks(docs.ROOT / "docs/translation.md", "json"))
    assert core.sent("messages", "chat", given) == sent


def rows_under(heading):
    section = (docs.ROOT / "docs/translation.md").read_text().split(f"\n## {heading}\n")[1]
    lines = re.findall(r"^\|(.*)\|$", section.split("\n## ")[0], re.MULTILINE)[2:]
    rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    return {name: cells for name, *cells in rows}


def test_the_table_of_settings_is_what_the_dialects_declare():
    documented = {name.replace(" ", "_"): cells for name, cells in rows_under("Settings").items()}
    assert documented.keys() == declared.table().keys()
    for name, cells in declared.table().items():
        assert all(said in cell for said, cell in zip(documented[name], cells, strict=True)), name


@pytest.mark.parametrize(
    ("row", "media_type"),
    [
        ("Images", "image/png"),
        ("PDF documents", "application/pdf"),
        ("Audio", "audio/wav"),
        ("Video", "video/mp4"),
    ],
)
def test_the_table_of_requests_says_which_attachments_arrive(row, media_type):
    inline = {"inlineData": {"mimeType": media_type, "data": "AAAA"}}
    linked = {"fileData": {"mimeType": media_type, "fileUri": "https://example.com/a"}}

    def arrives(backend, part):
        edits, doc = Edits(), wire.ask("gemini", contents=[{"role": "user", "parts": [part]}])
        core.sent("gemini", backend, doc, edits, translate=True)
        return not edits.dropped

    words = {(True, True): "yes", (True, False): "base64 only", (False, False): "a note"}
    found = [words[arrives(each, inline), arrives(each, linked)] for each in declared.COLUMNS]
    assert rows_under("Requests, by backend")[row] == found
