"""The status page in Chromium, in front of a real proxy."""

import contextlib
import re
import shutil

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from ..support import process
from ..support.backend import Backend, refusal
from ..support.wire import Answer

HOSTILE = "<img src=x onerror=alert(1)>"
PROMPT, ANSWER = "a private question", "a private answer"
ADMIN, MEMBER, BACKEND_KEY = "dummy-key-of-ops", "dummy-key-of-ci", "dummy-key-of-backend"
CONFIG = """
clients.ops = {{ key = "{admin}", admin = true }}
clients.ci = {{ key = "{member}" }}
upstreams.main = {{ url = "{main}/v1", keys = ["{key}"] }}
routes = [
  {{ match = "fast", to = [{{ upstream = "main" }}, {{ upstream = "spare", model = "small" }}] }},
  {{ match = "*", to = [{{ upstream = "spare" }}] }},
]
[upstreams.spare]
url = "{spare}/v1"
prices.small = {{ input = 100, output = 1000 }}
"""
WATCH_THE_POLICY = """
addEventListener("securitypolicyviolation", (event) => console.error(event.violatedDirective))
"""
# Chromium reports each of these itself, whatever the page does.
EXPECTED = re.compile("Failed to load resource: .*(40[13]|ERR_CONNECTION_(REFUSED|RESET))")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    home = {"HOME": str(tmp_path_factory.mktemp("home")), "PATH": "/usr/bin:/bin"}
    with sync_playwright() as driver:
        path = shutil.which("chromium")
        with contextlib.closing(driver.chromium.launch(executable_path=path, env=home)) as running:
            yield running


@pytest.fixture
def visit(browser):
    """Opens a proxy's page, and checks afterwards that it kept to itself and had no error."""
    problems, asked, origins = [], [], []
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    page.add_init_script(WATCH_THE_POLICY)
    page.on("console", lambda line: line.type == "error" and problems.append(line.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("request", lambda request: asked.append(request.url))

    def open_page(proxy, key=None):
        origins.append(proxy.url)
        page.goto(f"{proxy.url}/dashboard")
        if key:
            enter(page, key)
            expect(page.locator("#connection")).to_have_text("Live")
        return page

    yield open_page
    page.close()
    assert [line for line in problems if not EXPECTED.match(line)] == []
    files = ["", "/app.js", "/style.css", "/icon.svg", "/data"]
    assert set(asked) == {f"{origins[0]}/dashboard{name}" for name in files}


@pytest.fixture
def team(backend, tmp_path):
    """`main` is rate-limited, and `backend` is the spare."""
    backend.play(Answer(ANSWER))
    with Backend().in_thread() as main:
        main.play(refusal(429, "Rate limit reached", [("retry-after", "120")]))
        keys = {"admin": ADMIN, "member": MEMBER, "key": BACKEND_KEY}
        (tmp_path / "c.toml").write_text(CONFIG.format(main=main.url, spare=backend.url, **keys))
        with process.started("--config", tmp_path / "c.toml") as running:
            yield running


def ask(proxy, model, key=MEMBER):
    body = {"model": model, "stream": True, "messages": [{"role": "user", "content": PROMPT}]}
    headers = {"authorization": f"Bearer {key}"}
    return httpx.post(f"{proxy.url}/v1/chat/completions", json=body, headers=headers).status_code


def enter(page, key):
    expect(page.get_by_label("Admin key")).to_be_focused()
    page.keyboard.type(key)
    page.keyboard.press("Enter")


def column(page, part, label):
    return page.locator(f'#{part} td[data-label="{label}"]')


def test_only_an_admins_key_opens_it_and_only_the_tab_keeps_it(visit, team):
    page = visit(team)
    expect(page.get_by_label("Admin key")).to_have_attribute("type", "password")
    for key, reason in [("wrong", "does not know that key"), (MEMBER, "not an admin's")]:
        enter(page, key)
        expect(page.locator("#refusal")).to_contain_text(reason)
        expect(page.locator("#board")).to_be_hidden()
    enter(page, ADMIN)
    expect(page.get_by_text("No requests yet")).to_be_visible()
    assert page.get_by_label("Admin key").input_value() == ""
    kept = "[Object.values(sessionStorage), localStorage.length, document.cookie]"
    assert page.evaluate(kept) == [[ADMIN], 0, ""]

    page.reload()
    expect(page.locator("#upstreams")).to_contain_text("spare")
    page.keyboard.press("Tab")
    expect(page.get_by_role("button", name="Forget key")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.get_by_label("Admin key")).to_be_visible()
    assert page.evaluate(kept) == [[], 0, ""]
    assert "spare" not in page.content()


def test_it_shows_traffic_as_it_comes(visit, team, backend):
    page = visit(team, ADMIN)
    assert ask(team, "fast") == 200
    expect(column(page, "recent", "Answered by")).to_have_text(["sparesmall"])
    expect(column(page, "recent", "Notes")).to_contain_text(re.compile(r"main/fast: .*\(429\)"))
    expect(page.locator('[data-id="main"]')).to_contain_text(re.compile(r"cooling.*back in \d+ s"))

    assert ask(team, HOSTILE) == 200
    backend.play(refusal(400, f"Cannot read {PROMPT}"))
    assert ask(team, "other", ADMIN) == 400
    expect(column(page, "recent", "Model")).to_have_text(["other", HOSTILE, "fast"])
    expect(column(page, "recent", "Client")).to_have_text(["ops", "ci", "ci"])
    expect(column(page, "recent", "Status")).to_have_text(["400 Refused", "200 OK", "200 OK"])
    expect(column(page, "recent", "Cost")).to_have_text(["\N{EN DASH}", "unknown", "$0.0120"])
    expect(column(page, "recent", "Notes").first).to_contain_text("the backend refused with 400")
    expect(page.get_by_role("img", name=re.compile("2 requests: median .* 95th"))).to_be_visible()
    expect(page.locator("#chart circle")).to_have_count(2)
    expect(column(page, "usage", "Model")).to_have_text([HOSTILE, "small"])
    expect(column(page, "usage", "Cost")).to_have_text(["unknown", "$0.0120"])
    expect(page.locator("main img")).to_have_count(0)
    dom = page.content()
    assert [text for text in (PROMPT, ANSWER, ADMIN, MEMBER, BACKEND_KEY) if text in dom] == []

    page.locator("#grouping").select_option("client")
    expect(column(page, "usage", "Cost")).to_have_text(["$0.0120unknown for 1 request"])
    page.get_by_label("Only failures and retries").check()
    expect(column(page, "recent", "Model")).to_have_text(["other", "fast"])


def test_an_update_leaves_focus_place_and_selection_alone(visit, team):
    for number in range(10):
        ask(team, f"model-{number}")
    page = visit(team, ADMIN)
    page.locator("#most").select_option("50")
    page.locator("#grouping").focus()
    oldest = column(page, "recent", "Model").last
    oldest.select_text()
    ask(team, "model-0")
    expect(column(page, "usage", "Requests").first).to_have_text("2")
    assert page.evaluate("getSelection().toString()") == "model-0"

    oldest.evaluate("(cell) => cell.scrollIntoView()")
    place = oldest.bounding_box()["y"]
    page.evaluate("getSelection().removeAllRanges()")
    expect(column(page, "recent", "Model")).to_have_count(11)
    expect(page.locator("#grouping")).to_be_focused()
    assert oldest.bounding_box()["y"] == pytest.approx(place, abs=2)


@pytest.mark.parametrize("width", [390, 1120])
def test_long_names_do_not_widen_it(visit, team, width):
    ask(team, "fast")
    ask(team, "W" * 200)
    page = visit(team, ADMIN)
    page.set_viewport_size({"width": width, "height": 800})
    expect(column(page, "recent", "Model").get_by_title("W" * 200)).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_it_says_what_is_not_fine(visit, team):
    page = visit(team, ADMIN)
    expect(page.locator("#notices")).to_be_empty()
    recording = {"state": "failing", "error": "No space left", "written": 1, "lost": 2}
    trouble = {"store": "slow", "recording": recording, "log_lines_dropped": 1234}
    data = httpx.get(f"{team.url}/dashboard/data", headers={"x-api-key": ADMIN}).json()
    page.route("**/data", lambda route: route.fulfill(json=data | trouble))
    expect(page.locator("#notices p")).to_contain_text(
        ["The store is slow", "No space left. 2 recordings lost", "1,234 log lines dropped"]
    )


def test_the_demo_needs_no_key_and_the_page_pauses_and_notices_its_end(visit):
    with process.started("--demo") as demo:
        page = visit(demo)
        expect(page.locator("#example")).to_contain_text(f"{demo.url}/v1/chat/completions")
        hide = """(value) => {
            Object.defineProperty(document, "hidden", { value, configurable: true });
            document.dispatchEvent(new Event("visibilitychange"));
        }"""
        page.evaluate(hide, True)
        ask(demo, "MODEL")
        page.wait_for_timeout(2000)
        expect(page.get_by_text("No requests yet")).to_be_visible()
        page.evaluate(hide, False)
        expect(column(page, "recent", "Notes")).to_contain_text(re.compile("Repaired .*data-space"))
    expect(page.locator("#unreachable")).to_contain_text("The proxy is not answering")
    expect(column(page, "recent", "Model")).to_have_text(["MODEL"])
