"""The demo's dashboard in real Chromium."""

import base64
import hmac
import json
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from app.providers import ENABLED, load
from tests.system.up import Up
from webhook_receiver import sandbox
from webhook_receiver.lib.env import read_file

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH, and CHROMIUM does not name it")
MODULES = dict(zip(ENABLED, load(), strict=True))
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
QUIET += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture
def demo(tmp_path, request):
    request.addfinalizer((up := Up(tmp_path, "--demo", RETRY_SCHEDULE="0.1")).kill)
    return up.start()


@pytest.fixture
def browser_page():
    with sync_playwright() as playwright:
        page, problems = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page(), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: "Content Security" in message.text and problems.append(message.text))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or problems.append(request.url))
        expect.set_options(timeout=30_000)
        yield page
        assert problems == []


@pytest.fixture
def page(demo, browser_page):
    return browser_page


def press(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).click()


def send(page, button, **extra):
    press(page, "Send", "link")
    body = page.get_by_label("yours to edit")
    body.fill(json.dumps({**json.loads(body.input_value()), **extra}))
    press(page, button)


def test_sign_in_send_follow_and_replay_a_failure(demo, page):
    page.goto(demo.url)
    page.keyboard.type(read_file(demo.folder / "instance/demo/secrets.env")["ADMIN_PASSWORD"] + "\n")
    expect(page.get_by_role("heading", name="Overview")).to_be_visible()
    done = page.locator(".tile.done strong")
    before = int(done.inner_text())
    (focused := page.get_by_role("button", name="Copy").first).focus()
    demo.run("send", ENABLED[0])
    expect(done).not_to_have_text(str(before))  # with no reload
    expect(focused).to_be_focused()

    send(page, "Send twice", note="<img src=x onerror=alert(1)>")
    expect(page.get_by_role("status").last).to_contain_text('"duplicates":1')
    expect(page.locator("#state")).to_have_text("done")
    expect(page.locator(".timeline").first).to_contain_text("API call: 200")
    expect(page.locator("#payload")).to_contain_text("<img src=x")

    press(page, "Send", "link")
    press(page, "Fail every call")
    send(page, "Send")
    expect(page.locator("#state")).to_have_text("failed")
    expect(page.locator("#failure")).to_contain_text("answered 500")
    expect(page.locator("#failure")).to_be_in_viewport()
    press(page, "Send", "link")
    press(page, "Work normally")
    press(page, "Events", "link")
    page.get_by_label("State").select_option("failed")
    press(page, "Filter")
    failed = page.locator("tbody a").get_attribute("href")
    press(page, "Replay all matching…", "link")
    press(page, "Replay 1 event")
    page.goto(demo.url + failed)
    expect(page.locator("#state")).to_have_text("done")
    expect(page.locator(".timeline").first).to_contain_text("API call: 500")

    page.set_viewport_size({"width": 360, "height": 740})
    for path in [failed, *(link.get_attribute("href") for link in page.locator("header nav a").all())]:
        page.goto(demo.url + path)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path


def test_the_demo_teaches_and_sends_the_type_that_is_chosen(demo, page):
    page.goto(demo.link)
    press(page, "How it works", "link")
    for name in ENABLED:
        expect(page.locator(f"#{name}")).to_contain_text(MODULES[name].provider.keyed_by)
        secret, _, signed, digest, header = page.locator(f"#{name} .example code").all_inner_texts()
        provider = MODULES[name].provider
        mac = hmac.digest(provider.keys(secret)[0], signed.encode(), provider.hash)
        assert (
            digest == (mac.hex() if provider.encoding == "hex" else base64.b64encode(mac).decode()) and digest in header
        )
    for name in (name for name in ENABLED if sandbox.stand_in(MODULES[name])):
        for type, edited in zip(sandbox.types(MODULES[name])[2:], (False, True), strict=False):
            page.goto(f"{demo.url}/dashboard/demo?provider={name}")
            if edited:
                (body := page.get_by_label("yours to edit")).fill(body.input_value().replace("{", '{"mine": 1,', 1))
            page.get_by_label("Event type").select_option(type)
            press(page, "Send")
            expect(page.locator("h1")).to_have_text(type)
            assert ("mine" in page.locator("#payload").inner_text()) == edited
        assert ("was rewritten" in page.content()) == hasattr(sandbox.stand_in(MODULES[name]), "TIMES")
        expect(page.locator("#signed")).to_contain_text("the raw body")
        expect(page.locator("#age")).to_contain_text(
            "against a limit" if MODULES[name].provider.max_age else "Not checked"
        )
        expect(page.locator("#key")).not_to_be_empty()


def test_the_live_refresh_keeps_scroll_positions_and_focus(tmp_path, request, browser_page):
    up, page = Up(tmp_path, "--demo", RETRY_SCHEDULE="2,600"), browser_page
    request.addfinalizer(up.kill)
    page.set_viewport_size({"width": 500, "height": 400})
    page.goto(up.start().link)
    press(page, "Send", "link")
    press(page, "Fail every call")
    send(page, "Send", lines=list(range(200)))
    expect(page.locator("#wait")).to_contain_text("Waiting for a retry")
    (box := page.locator("#payload pre")).focus()
    find = "const box = document.querySelector('#payload pre');"  # in the same script, or a refresh may come between
    page.evaluate(f"() => {{ {find} box.scrollTop = 300; scrollTo(0, 500); box.dataset.old = 1 }}")
    expect(box).not_to_have_attribute("data-old", "1")  # it has been refreshed
    expect(box).to_be_focused()
    assert page.evaluate(f"() => {{ {find} return [box.scrollTop, scrollY >= 500] }}") == [300, True]


def test_what_is_typed_to_find_a_source_outlives_the_live_refresh(demo, page):
    page.goto(demo.link)
    page.goto(f"{demo.url}/dashboard/?find=nobody")
    box = page.get_by_label("Find a source")
    box.fill(ENABLED[0][:-1])
    page.evaluate("document.getElementById('find-source').dataset.old = 1")
    expect(box).not_to_have_attribute("data-old", "1")  # it has been refreshed
    page.keyboard.type(ENABLED[0][-1] + "\n")
    expect(page.locator("#sources tbody")).to_contain_text(MODULES[ENABLED[0]].provider.title)
    expect(box).to_have_value(ENABLED[0])


def test_diagnose_a_refusal_and_recover_it(demo, page):
    page.goto(demo.link)
    send(page, "Send forged")
    expect(page.locator("#content .notice")).to_contain_text("No secret known here")
    press(page, "Retry")
    expect(page.get_by_role("status")).to_contain_text("Still refused")
    press(page, "Refusals", "link")
    press(page, "Dismiss unsigned and wrongly signed…", "link")
    page.get_by_role("button", name="Dismiss").click()
    expect(page.get_by_role("status")).to_contain_text("Dismissed")
    expect(page.locator("tbody")).not_to_contain_text("Bad signature")

    # The sender has the right secret and the receiver an old one, until it restarts.
    with (demo.folder / "instance/demo/sandbox.env").open("a") as secrets:
        secrets.write(f"{ENABLED[0].upper()}_SECRET={'A' * 44}\n")
    assert demo.run("send", ENABLED[0]).returncode == 1
    press(page, "Refusals", "link")
    page.locator("tbody a").first.click()
    demo.stop()
    demo.start()
    page.reload()
    expect(page.locator("#content .notice")).to_contain_text("Retry it to bring it in")
    press(page, "Retry")
    expect(page.get_by_role("status")).to_contain_text("1 accepted")
    newest = max(page.locator("tbody a").all(), key=lambda link: int(link.get_attribute("href").rpartition("/")[2]))
    newest.click()
    expect(page.locator("#state")).to_have_text("done")
    expect(page.locator(".timeline").first).to_contain_text("when retried")
