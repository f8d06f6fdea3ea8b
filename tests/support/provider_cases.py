"""What every provider must do. A test module imports all of this, and lists the providers' modules as PROVIDERS."""

import json
import re
from datetime import timedelta

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.support.servers import wait_for
from tests.support.stack import secret_of, source_settings
from webhook_receiver import Delivery, Env, Provider, inbox, sandbox
from webhook_receiver.lib import times
from webhook_receiver.sandbox import sender
from webhook_receiver.sources import load_source


def can_sign(module):
    env = Env(source_settings(module, "http://127.0.0.1"), f"{module.provider.name.upper()}_")
    return sender.can_sign(module.provider, load_source(module.provider, "default", env))


def pytest_generate_tests(metafunc):
    """Runs each case for those of the importing module's PROVIDERS that it suits."""
    if suits := getattr(metafunc.function, "suits", None):
        metafunc.parametrize("name", [each.provider.name for each in metafunc.module.PROVIDERS if suits(each)])


def those_that(condition, played=True):
    """One that signs with a private key cannot be played here."""

    def mark(case):
        case.suits = lambda module: (can_sign(module) or not played) and condition(module.provider)
        return case

    return mark


every = those_that(lambda provider: True)
dated = those_that(lambda provider: provider.max_age)
of_json = those_that(lambda provider: "json" in provider.content_type)
of_plain_json = those_that(lambda provider: type(provider).parse is Provider.parse)


def body_of(stack, name, **options):
    return stack.provider(name).unparse(stack.sample(name, **options))


def taken(stack, send, *arguments, **options):
    """How many events a 2xx answer added. A provider's view may word that answer as it likes."""
    before = stack.count("events")
    assert 200 <= (answer := send(*arguments, **options)).status_code < 300, answer.text
    return stack.count("events") - before


def signature_header(stack, name):
    return stack.provider(name).header_names(stack.source(name))[0]


@every
def test_every_sample_is_stored_and_handled_once_with_its_payload(live, name):
    samples = [(type, live.sample(name, type)) for type in sandbox.types(live.context.modules[name])]
    for type, sample in samples:
        assert taken(live, live.post, sample, name, type=type) == 1
        assert taken(live, live.post, sample, name, type=type) == 0
    live.settle()
    assert {event["state"] for event in live.events()} == {"done"}
    assert sorted(json.dumps(seen["payload"]) for seen in live.effects()) == sorted(json.dumps(s) for _, s in samples)


@of_plain_json
def test_the_bytes_are_verified_and_kept_as_sent(live, name):
    def text():
        return json.dumps({**live.sample(name), "note": "a/b 😀", "price": 1.0}, ensure_ascii=False)

    bodies = [
        text().replace(", ", " ,\t ").replace("a/b", "a\\/b").encode(),
        (text() + "\n").encode(),
        (text() + "\r\n").encode(),
        text().encode("utf-8-sig"),
        text().encode("utf-16"),
    ]
    content_types = ["application/x-www-form-urlencoded", "multipart/form-data; boundary=x", None, "text/plain", None]
    for body, content_type in zip(bodies, content_types, strict=True):
        assert taken(live, live.post, body, name, headers={"Content-Type": content_type}) == 1
    live.settle()
    assert [event["body"] for event in live.events()] == bodies
    assert [seen["payload"]["note"] for seen in live.effects()] == ["a/b 😀"] * 5


@every
def test_a_wrong_signature_gets_the_providers_status_and_stores_no_event(live, name):
    body, header = body_of(live, name), signature_header(live, name)
    correct = live.signed(body, name)[2][header]
    of_another_body = live.signed(body + b" ", name)[2][header]
    for wrong in (None, "", " ", "é" * 64, "a" * 8000, correct[:-2], correct + "00", "%%%", of_another_body):
        assert live.post(body, name, headers={header: wrong}).status_code == live.provider(name).unsigned_status
    assert live.events() == []
    reasons = {"missing_signature", "bad_signature"}  # an unsigned request is not kept waiting for its write
    assert wait_for(lambda: {reason for (reason,) in live.sql("SELECT reason FROM rejections")} == reasons)


@those_that(lambda provider: True, played=False)
def test_a_stranger_is_refused_and_the_operator_told_why(lite, name):
    path = lite.provider(name).path(lite.source(name))
    for headers in ({}, {signature_header(lite, name): "00" * 64}):
        assert (
            lite.client.post(path, data=body_of(lite, name), headers=headers).status_code
            == lite.provider(name).unsigned_status
        )
    wait_for(lambda: lite.count("rejections") == 2)
    assert all(lite.cli("rejections", "show", id, "--json").rows[0]["diagnosis"] for id in (1, 2))
    assert lite.events() == []


@every
def test_spaces_around_a_signature_and_upper_case_hex_are_fine(live, name):
    body, header = body_of(live, name), signature_header(live, name)
    headers = live.signed(body, name)[2]
    if live.provider(name).encoding == "hex":
        headers[header] = re.sub("[0-9a-f]{40,}", lambda match: match[0].upper(), headers[header])
    assert taken(live, live.post, body, name, headers={**headers, header: f"  {headers[header]} "}) == 1


@of_json
def test_a_signed_body_that_cannot_be_read_is_refused_with_the_cause(live, name):
    causes = {
        b"": "not JSON",
        b"{oops": "not JSON",
        b"{} {}": "more text follows",
        '{"city": "Tromsø"}'.encode("latin-1"): "Latin-1",
        b'{"n": NaN}': "NaN",
        b'{"n": 1e999}': "infinite",
        b'{"n": ' + b"9" * 5000 + b"}": "digits",
        b'{"a":' * 201 + b"1" + b"}" * 201: "nested",
        b"[" * 100_000: "nested",
    }
    for body, cause in causes.items():
        answer = live.post(body, name)
        assert (answer.status_code, answer.json["error"]) == (live.provider(name).refused_status, "unreadable")
        assert cause in answer.json["detail"]
    assert live.events() == []


@dated
def test_age_is_checked_in_both_directions(live, name):
    limit = live.source(name).max_age
    for age, reason in ((limit - 20, None), (-30, None), (limit + 20, "stale"), (-330, "future")):
        at = times.now() - timedelta(seconds=age)
        answer = live.post(body_of(live, name, at=at), name, at=at)
        assert (answer.status_code, answer.json["error"] if reason else None) == (
            live.provider(name).refused_status if reason else 200,
            reason,
        )
    assert len(live.events()) == 2


@every
def test_rotation_named_sources_and_unknown_ones(lite, name):
    old, prefix = secret_of(name + "default"), name.upper()
    requests = [lite.signed(body_of(lite, name), name) for _ in range(2)]

    def send(path, body, headers):
        return lite.client.post(path, data=body, headers=headers)

    lite.configure(**source_settings(lite.context.modules[name], lite.api.url, "second"))
    lite.configure(**{f"{prefix}_SECRET": secret_of("new"), f"{prefix}_SECRET_PREVIOUS": old})
    assert taken(lite, send, *requests[0]) == 1
    assert lite.events()[0]["verified"] == f"{prefix}_SECRET_PREVIOUS"
    assert taken(lite, lite.post, requests[0][1], name) == 0

    # The same event at another source is another event, and that source inherits no secret.
    path, body, headers = lite.signed(requests[0][1], name, "second", suffix="/")
    assert taken(lite, send, path, body, headers) == 1
    path = path.rstrip("/")
    assert send(path, *requests[1][1:]).status_code == lite.provider(name).unsigned_status
    assert send(path + "x", body, headers).status_code == 404

    lite.configure(**{f"{prefix}_SECRET_PREVIOUS": None})
    assert send(*requests[1]).status_code == lite.provider(name).unsigned_status
    lite.configure(**{f"{prefix}_SECRET": None})
    assert send(*requests[1]).status_code == 404


@those_that(lambda provider: provider.unsigned_status == 404, played=False)
def test_a_404_tells_a_stranger_nothing(lite, name):
    path = lite.provider(name).path(lite.source(name))
    unknown = path + ("x" if path.count("/") > 2 else "/x")
    for headers in ({}, {signature_header(lite, name): "wrong"}, {"Content-Encoding": "gzip"}):
        real, absent = (lite.client.post(url, data=b"{}", headers=headers) for url in (path, unknown))
        assert (real.status, real.headers, real.data) == (absent.status, absent.headers, absent.data)


@every
def test_any_one_byte_change_to_the_body_or_the_signature_is_refused(lite, name):
    path, body, sent = lite.signed(body_of(lite, name, about=1), name)
    headers, header = ({key.lower(): value for key, value in sent.items()}, signature_header(lite, name).lower())

    def verified(body, signature):
        delivery = Delivery(
            lite.source(name), body, {**headers, header: signature}, times.now(), f"http://localhost{path}"
        )
        return inbox.judge(lite.provider(name), delivery).verified

    @settings(max_examples=300)
    @given(st.integers(0, 10_000), st.integers(1, 255), st.booleans())
    def check(place, flip, in_body):
        raw = bytearray(body if in_body else headers[header].encode())
        raw[place % len(raw)] ^= flip
        if in_body:
            assert not verified(bytes(raw), headers[header])
        else:  # a hex digit has the same value in either case
            assume(lite.provider(name).encoding != "hex" or raw.lower() != headers[header].encode().lower())
            assert not verified(body, raw.decode("latin-1"))

    assert verified(body, headers[header])
    check()


ANY_TEXT = st.text(st.characters(exclude_categories=()), max_size=8) | st.sampled_from(["\0", "\ud83d", "..", "a/b"])
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | ANY_TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "type", "data"]), inner),
    max_leaves=5,
)


def places_in(value):
    for key, member in value.items() if isinstance(value, dict) else ():
        yield value, key
        yield from places_in(member)


@pytest.mark.slow
@every
def test_any_signed_bytes_get_a_documented_answer_and_any_shape_can_be_handled(live, name):
    @settings(max_examples=40)
    @given(
        st.binary(max_size=30),
        ANY_JSON,
        st.integers(0, 10_000),
        st.sampled_from(sandbox.types(live.context.modules[name])),
    )
    def check(noise, value, place, type):
        damaged = live.sample(name, type)
        holder, key = (places := list(places_in(damaged)))[place % len(places)]
        holder[key] = value
        for body in (noise, json.dumps(value).encode(), live.bytes_of(damaged, name)):
            answer = live.post(body, name, type=type)
            if not 200 <= answer.status_code < 300:
                assert answer.status_code == live.provider(name).refused_status
                assert answer.json["error"] in ("unreadable", "stale", "future")

    check()
    live.settle()
    assert live.events()
    # The sandbox may not know a made-up id. Nothing else may go wrong.
    assert [e["error"] for e in live.events() if e["error"] and "answered 404" not in e["error"]] == []


@those_that(lambda provider: True, played=False)
def test_send_with_every_flaw(lite, name):
    lite.start_web()
    provider = lite.provider(name)
    assert lite.cli("send", name, "--list").stdout.split() == list(sandbox.types(lite.context.modules[name]))
    sent = lite.cli("send", name, "--count", 2, "--repeat")
    if not sender.can_sign(provider, lite.source(name)):
        assert sent.exit_code == 2 and "has the key" in sent.stderr
        return
    assert (sent.exit_code, len(sent.stdout.splitlines()), len(lite.events(provider=name))) == (0, 4, 2)
    tampered, stale = lite.cli("send", name, "--tamper"), lite.cli("send", name, "--stale")
    assert (tampered.exit_code, tampered.stdout[:3]) == (1, str(provider.unsigned_status))
    assert (stale.exit_code, '"stale"' in stale.stdout) == ((1, True) if provider.max_age else (2, False))
