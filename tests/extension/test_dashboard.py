"""The dashboard's locks, and /metrics. test_browser.py uses the pages as a person would."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.handlers import event
from tests.support.servers import wait_for
from tests.support.stack import PASSWORD
from webhook_receiver.dashboard import auth
from webhook_receiver.dashboard.attempts import from_handlers_frame

ADMIN = ("admin", PASSWORD)


def csrf_token(client, path):
    return re.search(r'name="csrf_token" value="([^"]+)"', client.get(path).text)[1]


def sign_in(client, password=PASSWORD, query="", **options):
    form = {"password": password, "csrf_token": csrf_token(client, "/dashboard/login")}
    return client.post(f"/dashboard/login{query}", data=form, **options)


def private_routes(app):
    """Every dashboard route with its blanks filled in, so that a new one is checked too."""
    for rule in app.url_map.iter_rules():
        if rule.rule.startswith(("/dashboard", "/metrics")) and not rule.endpoint.endswith(("login", "static")):
            path = re.sub(r"<[^>]*>", "1", re.sub(r"<any\((\w+)[^>]*>", r"\1", rule.rule))
            yield from ((method, path) for method in rule.methods & {"GET", "POST"})


@pytest.mark.parametrize("missing", ["ADMIN_PASSWORD", "SECRET_KEY"])
def test_it_does_not_exist_without_both_settings(lite, missing):
    lite.configure(**{missing: None})
    assert {
        lite.client.get(path, auth=ADMIN).status_code for path in ("/", "/dashboard/", "/dashboard/login", "/metrics")
    } == {404}
    assert lite.post(event()).status_code == 200


def test_every_route_needs_the_password_and_every_action_a_csrf_token(lite):
    lite.post(event())
    routes = list(private_routes(lite.app))
    assert len(routes) > 10
    for method, path in routes:
        stranger = lite.client.open(path, method=method)  # from loopback
        assert stranger.status_code == 401 if path == "/metrics" else "/dashboard/login" in stranger.location
        if method == "POST":
            assert lite.client.post(path, auth=ADMIN, data={"count": 1}).status_code == 400
    assert lite.client.get("/metrics", auth=("root", PASSWORD)).status_code == 401
    assert lite.client.post("/dashboard/login", data={"password": PASSWORD}).status_code == 400
    assert "Set-Cookie" not in lite.post(event()).headers


def test_signing_in_and_out(lite):
    assert sign_in(lite.client, "wrong é").status_code == 401
    assert sign_in(lite.client, query="?next=//example.org/dashboard/").location == "/dashboard/"
    assert sign_in(lite.client, query="?next=/dashboard/events").location == "/dashboard/events"
    page, cookie = lite.client.get("/dashboard/"), lite.client.get_cookie("receiver_session")
    assert (
        "default-src 'none'" in page.headers["Content-Security-Policy"] and page.headers["Cache-Control"] == "no-store"
    )
    assert (cookie.http_only, cookie.same_site, cookie.secure) == (True, "Lax", False)
    lite.client.post("/dashboard/logout", data={"csrf_token": csrf_token(lite.client, "/dashboard/")})
    assert lite.client.get("/dashboard/").status_code == 302

    lite.configure(ADMIN_PASSWORD="changed")
    lite.client.set_cookie(cookie.key, cookie.value)
    assert lite.client.get("/dashboard/").status_code == 302


def test_behind_a_proxy_the_cookie_is_secure_and_urls_are_https(lite):
    assert "Secure" in sign_in(lite.client, headers={"X-Forwarded-Proto": "https"}).headers["Set-Cookie"]
    page = lite.client.get("/dashboard/", auth=ADMIN, headers={"X-Forwarded-Proto": "https", "Host": "example.org"})
    assert "https://example.org/webhooks/acme" in page.text


def test_a_sign_in_link_expires_and_cannot_be_made_without_the_secrets(lite, monkeypatch):
    def follow(token):
        return lite.app.test_client().get("/dashboard/login", query_string={"token": token}).status_code

    token = auth.sign_in_token(lite.env["SECRET_KEY"], PASSWORD)
    assert [follow(token), follow(auth.sign_in_token("guess", PASSWORD)), follow("é")] == [302, 200, 200]
    monkeypatch.setattr(auth, "LINK_SECONDS", -1)
    assert follow(token) == 200


@pytest.mark.parametrize("redis_is_up", [True, False])
def test_guesses_are_throttled_for_each_address_and_in_all(lite, redis_is_up):
    def guess(password, address):
        return lite.client.get("/metrics", auth=("admin", password), headers={"X-Forwarded-For": address}).status_code

    if not redis_is_up:
        lite.valkey.kill()
    assert [guess("wrong", "a") for _ in range(10)] == [401] * 8 + [429] * 2
    assert (guess(PASSWORD, "a"), guess(PASSWORD, "b")) == (429, 200)
    assert [guess("wrong", str(address)) for address in range(14)] == [401] * 12 + [429] * 2


def test_a_stranger_cannot_lock_out_the_metrics_scraper(lite, caplog):
    def get(path, password, address):
        return lite.client.get(path, auth=("admin", password), headers={"X-Forwarded-For": address}).status_code

    assert get("/metrics", PASSWORD, "scraper") == 200
    assert [get("/metrics", "wrong", str(n // 8)) for n in range(30)].count(429) == 10
    assert [get("/metrics", PASSWORD, address) for address in ("scraper", "new")] == [200, 429]
    assert [line for line in caplog.messages if "lockout" in line] == [
        f"lockout address={address} seconds=60" for address in ("0", "1", "all")
    ]
    lite.configure(ADMIN_PASSWORD=(strong := "too long to be guessed"))
    assert [get(path, strong, "newer") for path in ("/dashboard/", "/metrics")] == [429, 200]


def test_a_session_ends_seven_days_after_sign_in_however_often_it_is_used(lite, monkeypatch):
    sign_in(lite.client)
    start, statuses = time.time(), []
    for day in (3, 6.9, 7.1):
        monkeypatch.setattr(time, "time", lambda day=day: start + day * 86400)
        with lite.client.session_transaction() as session:
            session["used"] = day  # as a flashed message does, which renews the cookie
        statuses.append(lite.client.get("/dashboard/").status_code)
    assert statuses == [200, 200, 302]


def test_junk_refusals_can_be_dismissed_after_a_question(lite):
    def refuse(body):
        before = lite.count("rejections")
        lite.client.post("/webhooks/acme", data=body)
        wait_for(lambda: lite.count("rejections") > before)

    lite.post(event(at="2020-01-01T00:00:00Z"))
    for body in "abc":
        refuse(body)
    sign_in(lite.client)
    form = {"csrf_token": csrf_token(lite.client, "/dashboard/refusals")}
    lite.client.post("/dashboard/refusals/2/dismiss", data=form)

    assert 'href="/dashboard/refusals/dismiss"' in lite.page("refusals")
    asking = lite.page("refusals/dismiss")
    assert "Dismiss 2 refusals?" in asking and "mistyped" in asking and lite.count("rejections") == 3
    form["newest"] = re.search(r'name="newest" value="(\d+)"', asking)[1]
    refuse("one that came after the question")
    assert "Dismissed 2" in lite.client.post("/dashboard/refusals/dismiss", data=form, follow_redirects=True).text
    assert lite.sql("SELECT id FROM rejections ORDER BY id") == [(1,), (5,)]  # the signed, and the not yet seen

    declined = lite.cli("rejections", "dismiss", "--unsigned", input="n")
    assert declined.exit_code == 1 and "wrongly signed" in declined.output
    assert lite.cli("rejections", "dismiss", "--unsigned", "--yes").stdout == "Dismissed 1 refusal.\n"
    assert lite.sql("SELECT id FROM rejections") == [(1,)]


def test_a_form_may_not_be_huge(lite):
    form = {"password": PASSWORD, "csrf_token": csrf_token(lite.client, "/dashboard/login"), "more": "x" * 1024 * 1024}
    assert lite.client.post("/dashboard/login", data=form).status_code == 413


def test_a_failed_events_page_begins_with_its_error_and_folds_attempts_that_repeat(lite):
    lite.configure(RETRY_SCHEDULE="0.1,0.1,0.1")
    lite.api.script("1", ({}, 500))
    lite.start_worker(processes=1)
    lite.handled(event(thing="1", do="raise", message="no such donor"))
    page = lite.page("events/1")
    top, timeline = page.split("<h2>Timeline</h2>")
    assert "ValueError: no such donor" in top
    assert re.search(r'File "([^"]+)"', top)[1].endswith("tests/support/handlers.py")
    assert "Attempt 1: the fetch failed" in timeline and "Attempts 2 to 4: the handler failed" in timeline
    assert timeline.count("ValueError: no such donor") == 1

    lite.cli("events", "replay", 1, "--yes")
    lite.settle()
    assert "Attempts 1 to 4: the handler failed" in lite.page("events/1")

    lite.handled(event(do="raise", times=1))
    top, timeline = lite.page("events/2").split("<h2>Timeline</h2>")
    assert "the handler broke" not in top and "Traceback" in timeline


def test_a_traceback_stored_by_an_earlier_release_is_shown_from_the_handlers_frame():
    heading = "Traceback (most recent call last):\n"
    ours = '  File "/srv/webhook_receiver/worker/handle.py", line 29, in attempt\n    run()\n    ^^^^^\n'
    theirs = '  File "/srv/webhook_receiver/app/gifts.py", line 3, in record\n    1 / 0\n'
    assert from_handlers_frame(heading + ours * 3 + theirs + "Error\n") == heading + theirs + "Error\n"
    assert from_handlers_frame(heading + ours + "Error\n") == heading + ours + "Error\n"


def test_the_overview_tells_requests_from_events_and_shows_superseded_once_there_is_one(lite):
    lite.post([event(thing="1", revision=2), event(), event()])
    page = lite.page()
    assert "1 request accepted" in page and "<strong>3</strong> events" in page and "Superseded" not in page
    assert re.findall(r"\d+", re.search(r'class="scale".*?</div>', page, re.DOTALL)[0]) == ["2", "1", "0"]
    lite.start_worker(processes=1)
    lite.settle()
    lite.handled(event(thing="1", revision=1))
    assert "Superseded" in lite.page()


def test_payload_text_stays_text(lite):
    markup = '"><script>alert(1)</script>{{7*7}}'
    lite.post(event(id=markup, type=markup, thing=markup), headers={"User-Agent": markup})
    lite.post(markup.encode(), headers={"User-Agent": markup})
    for path in ("", "events", "events/1", "refusals/1", f"events?find={markup}", f"events/replay?type={markup}"):
        page = lite.client.get(f"/dashboard/{path}", auth=ADMIN).text
        assert "&lt;script&gt;" in page and "<script>alert" not in page
    raw = lite.client.get("/dashboard/events/1/body", auth=ADMIN)
    assert (raw.data, raw.mimetype, raw.headers["Content-Disposition"][:10]) == (
        lite.events()[0]["body"],
        "application/octet-stream",
        "attachment",
    )


def test_odd_queries_are_never_a_500(stack):
    queries = [
        "since=x",
        "state=x",
        "provider=%00",
        "source=%00",
        "type=%00*",
        "find=%00",
        "find=" + "9" * 30,
        "find=²",
        "resource=x",
        "resource=%00:%00",
    ]
    queries += [
        "before=2026-01-01&before_id=" + "9" * 30,
        "until=9999-12-31T23:59-05:00",
        "id=" + "9" * 30,
        "before=" + "9" * 30,
    ]
    for path in ("events", "events/discard", "refusals"):
        assert {stack.client.get(f"/dashboard/{path}?{query}", auth=ADMIN).status_code for query in queries} <= {
            200,
            400,
        }
    assert stack.client.get("/dashboard/events/" + "9" * 30, auth=ADMIN).status_code == 404


def test_paging_shows_each_event_once(stack):
    stack.post([event() for _ in range(120)])
    seen, path = [], "/dashboard/events?provider=acme"
    while path and len(seen) <= 120:
        page = stack.client.get(path, auth=ADMIN).text
        seen += map(int, re.findall(r'class="muted">#(\d+)', page))
        path = (older := re.search(r'rel="next" href="([^"]+)"', page)) and older[1].replace("&amp;", "&")
    assert seen == list(range(120, 0, -1))


def test_a_bulk_action_touches_only_what_was_counted(lite):
    lite.post([event(), event()])
    sign_in(lite.client)
    asking = lite.client.get("/dashboard/events/discard?state=pending").text
    assert "Discard 2 events?" in asking
    lite.post(event(id="later"))
    action = re.search(r'action="(/dashboard/events/discard[^"]+)"', asking)[1].replace("&amp;", "&")
    lite.client.post(action, data={"count": 2, "csrf_token": csrf_token(lite.client, "/dashboard/")})
    assert [e["key"] for e in lite.events()] == ["later"]


def test_retry_all_brings_in_what_now_verifies_oldest_first(lite):
    deliveries = [lite.signed(event(id=id)) for id in ("first", "second")]
    secret = lite.env["ACME_SECRET"]
    lite.configure(ACME_SECRET="mistyped")
    for path, body, headers in [*deliveries, ("/webhooks/acme", b"{}", {})]:
        assert lite.client.post(path, data=body, headers=headers).status_code == 401
    wait_for(lambda: lite.count("rejections") == 3)
    lite.configure(ACME_SECRET=secret)
    sign_in(lite.client)
    form = {"csrf_token": csrf_token(lite.client, "/dashboard/refusals")}
    page = lite.client.post("/dashboard/refusals/retry", data=form, follow_redirects=True)
    assert "2 brought in, 1 still refused." in page.text
    assert [e["key"] for e in lite.events()] == ["first", "second"]


def test_the_overview_warns(lite):
    lite.configure(ACME_API_TOKEN=None)
    lite.valkey.client.set("receiver:pause:acme/other", "Acme answered 429", ex=60)
    page = lite.client.get("/dashboard/", auth=ADMIN).text
    assert all(
        text in page for text in ("No worker is running", "ACME_API_TOKEN is not set", "Paused: Acme answered 429")
    )
    lite.valkey.kill()
    assert "Redis is not answering" in lite.client.get("/dashboard/", auth=ADMIN).text
    lite.sql("DROP TABLE counts")
    assert lite.client.get("/dashboard/", auth=ADMIN).status_code == 503


def test_metrics_add_up_across_processes(stack):
    def samples():
        families = text_string_to_metric_families(stack.client.get("/metrics", auth=ADMIN).text)
        return {
            (s.name, *(v for k, v in sorted(s.labels.items()) if k != "provider")): s.value
            for f in families
            for s in f.samples
            if s.value
        }

    stack.start_web()
    stack.api.script("0", ({}, 500))
    bodies = [event(thing=str(n), type=f"free text {n}", do="raise" if n == 1 else None) for n in range(30)]
    with ThreadPoolExecutor(10) as pool:
        list(pool.map(stack.post_over_http, [*bodies, *bodies[:5], event(at="2020-01-01T00:00:00Z")]))
    stack.client.post("/webhooks/acme/free-text", data="{}")
    wait_for(lambda: stack.count("counts", "label = 'not_found'"))
    assert samples()["receiver_backlog_age_seconds",] > 0
    stack.start_worker(), stack.start_worker()
    stack.settle()
    wait_for(lambda: samples().get(("receiver_workers",)) == 2)
    assert samples() == {
        ("receiver_deliveries_total", "accepted", "default"): 30,
        ("receiver_deliveries_total", "duplicate", "default"): 5,
        ("receiver_deliveries_total", "stale", "default"): 1,
        ("receiver_deliveries_total", "not_found", ""): 1,
        ("receiver_events", "default", "done"): 29,
        ("receiver_events", "default", "failed"): 1,
        ("receiver_api_calls_total", "default", "200"): 32,  # the one that raises is fetched for each attempt
        ("receiver_last_event_timestamp_seconds", "default"): max(e["received_at"] for e in stack.events()).timestamp(),
        ("receiver_api_calls_total", "default", "500"): 1,
        ("receiver_workers",): 2,
        ("receiver_redis_up",): 1,
    }
