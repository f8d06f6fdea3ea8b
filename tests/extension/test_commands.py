import json
import subprocess

import pytest

from tests.support.handlers import event
from tests.support.servers import wait_for

FIELDS = ["id", "provider", "source", "type", "key", "state", "attempts", "error", "received_at"]


def test_listing_and_filtering(stack):
    stack.post([event(id=f"e{n}", type=("a.x", "a.y", "b_x")[n % 3], thing=f"t{n}") for n in range(60)])
    stack.post(event(id="elsewhere"), name="other")

    def keys(*words):
        return [row["key"] for row in stack.cli("events", "list", "--json", "--limit", 2000, *words).rows]

    assert list(stack.cli("events", "list", "--json").rows[0]) == FIELDS
    assert keys() == ["elsewhere", *(f"e{n}" for n in reversed(range(60)))]
    assert [len(keys("--type", type)) for type in ("a.x", "a.*", "*_x", "a", "A.*")] == [20, 40, 20, 0, 0]
    assert [
        len(keys(*words))
        for words in (["--provider", "acme"], ["--state", "done"], ["--since", "1h"], ["--until", "1h"])
    ] == [61, 0, 61, 0]
    assert keys("--source", "other") == ["elsewhere"]
    assert keys("--find", "e7") == keys("--find", "t7") == keys("--find", "8") == ["e7"]
    assert keys("--limit", 2) == ["elsewhere", "e59"]


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("events show 9", 1),
        ("events show 99999999999999999999", 2),
        ("events list --since yesterday", 2),
        ("events list --source \ud83d", 2),
        ("events discard --find= --yes", 2),
        ("events discard --state failed --since= --yes", 2),
        ("events replay --yes", 2),
        ("events discard 9 --yes", 1),
        ("resources show acme thing 1", 1),
        ("rejections show 9", 1),
        ("rejections retry", 2),
        ("send acme", 1),
        ("send acme no.such.type", 2),
        ("send acme --source nowhere", 1),
        ("send acme --url nonsense", 2),
    ],
)
def test_mistakes_get_a_message_and_a_true_exit_code(lite, words, code):
    result = lite.cli(*words.split())
    assert result.exit_code == code and result.stderr


def test_replay_and_discard_show_the_count_and_ask(stack):
    bodies = [event(type=type) for type in "aab"]
    stack.post(bodies)
    declined = stack.cli("events", "discard", "--type", "a", input="n\n")
    assert (declined.exit_code, "Discard 2 events?" in declined.output, len(stack.events())) == (1, True, 3)
    assert stack.cli("events", "discard", "--type", "a", input="y\n").exit_code == 0
    assert [e["type"] for e in stack.events()] == ["b"]
    assert stack.count("events", "length(body) > 0") == 1
    assert stack.post(bodies).json["duplicates"] == 3
    assert "Replayed 1 event." in stack.cli("events", "replay", "--type", "*", "--yes").stdout


def test_a_payload_cannot_drive_the_terminal(lite):
    text = "\x1b[2J\x07\x9b\u202e"
    lite.post(event(id=text, type=text, note=text))
    lite.post(text.encode())
    commands = ["events list", "events show 1", "events show 1 --json", "rejections list", "rejections show 1"]
    output = "".join(lite.cli(*words.split(), color=True).stdout for words in commands)
    assert "[2J" in output and output.replace("\n", "").isprintable()


def test_check_says_what_to_fix(stack):
    first = stack.cli("check")
    assert first.exit_code == 1 and [line for line in first.stdout.splitlines() if "FAIL" in line] == [
        "FAIL  No worker is running, so events are stored but not handled. Start `receiver worker`."
    ]
    stack.start_worker()
    wait_for(lambda: stack.cli("check").exit_code == 0)

    stack.valkey.kill()
    report = stack.cli("check").stdout
    assert "REDIS_URL" in report and "acme/default: the credential was not tried" in report


def test_a_database_that_is_missing_is_one_line(lite):
    lite.configure(INSTANCE_PATH=lite.folder / "empty")
    assert "receiver db upgrade" in lite.cli("events", "list").stderr
    lite.configure(DATABASE_URL=f"postgres://user:hunter2@127.0.0.1:{lite.port}/name")
    error = lite.cli("events", "list").stderr
    assert "DATABASE_URL" in error and "hunter2" not in error and error.count("\n") == 1


def test_send_in_batches_and_to_a_url_with_a_query(lite):
    lite.start_web()
    for name in ("acme", "meters"):
        assert '"accepted":3' in lite.cli("send", name, "--count", 3, "--batch").stdout
    for url in (f"{lite.url}?x=1", f"{lite.url}/?x=1"):
        assert f"{lite.url}/webhooks/phones?x=1" in lite.cli("send", "phones", "--url", url, "--curl").stdout
        assert lite.cli("send", "phones", "--url", url).exit_code == 0


@pytest.mark.parametrize("indent", [None, 1])
def test_the_curl_command_sends_the_same_bytes(lite, indent):
    lite.start_web()
    body = json.dumps(event(note="it's $(é) `a` \\ 100%"), indent=indent, ensure_ascii=False)
    command = lite.cli("send", "acme", "--curl", "--file", "-", input=body).stdout
    assert lite.events() == []
    subprocess.run(["sh", "-c", command], check=True, capture_output=True, env=lite.env)
    assert [e["body"] for e in lite.events()] == [body.encode()]
