"""The loop of writing a handler: `up --reload`, what the demo shows in the terminal, and `send`."""

import re
import sqlite3
import sys
import textwrap
from contextlib import closing

import pytest
import urllib3

from tests.support.servers import free_port, wait_for
from tests.system.conftest import fork_into
from tests.system.up import Up
from webhook_receiver.lib import http, local

READY = "Ready again"
DONOR = """
import sqlalchemy as sa
from app import db

donors = db.Table("donors", sa.Column("id", sa.Integer, primary_key=True))
"""


@pytest.fixture
def start(tmp_path, request):
    """A function that runs a fork with one provider, with this code as its handlers."""
    fork_into(tmp_path)
    listing = tmp_path / "app/providers/__init__.py"
    listing.write_text(listing.read_text() + "\nENABLED = ['acme']\n")

    def start(code, *options, reload=False, **env):
        (tmp_path / "mine.py").write_text("from webhook_receiver import on\n" + textwrap.dedent(code))
        up = Up(tmp_path, "-m", "app", *options, receiver=sys.executable, HANDLERS="mine", **env)
        if reload:
            up.command.append("--reload")
        request.addfinalizer(up.kill)
        return up.start()

    return start


@pytest.mark.slow
def test_reload_sees_a_package_that_a_handler_imports_when_it_runs(tmp_path, start):
    (tmp_path / "shop/mail").mkdir(parents=True)
    (tmp_path / "shop/mail/words.py").write_text("WORD = 'one'")
    code = """
        @on("*")
        def greet(event):
            from shop.mail import words
            print("handled by", words.WORD)
    """
    up = start(code, reload=True, ACME_SECRET="words")
    assert up.run("send", "acme").returncode == 0
    wait_for(lambda: "handled by one" in up.output)
    (tmp_path / "shop/mail/words.py").write_text("WORD = 'two, at last'")
    wait_for(lambda: READY in up.output, 60)
    assert up.run("send", "acme").returncode == 0
    wait_for(lambda: "handled by two" in up.output)
    up.stop()


@pytest.mark.slow
def test_reload_applies_a_new_migration_to_the_demos_data_and_outlives_a_broken_one(tmp_path, start):
    up = start("", "--demo", reload=True)
    (tmp_path / "mine.py").write_text(DONOR)
    wait_for(lambda: READY in up.output, 60)
    written = up.run("db", "migrate", "--rev-id", "donors")
    assert written.returncode == 0, written.stderr
    wait_for(lambda: up.output.count(READY) == 2, 60)
    assert "Applied migration donors" in up.output
    with closing(sqlite3.connect(tmp_path / "instance/demo/receiver.db")) as database:
        assert database.execute("SELECT count(*) FROM donors").fetchall() == [(0,)]
    assert up.run("db", "upgrade").returncode == 0

    broken = "revision, down_revision = 'broken', 'donors'\ndef upgrade():\n    1 / 0\n"
    (tmp_path / "app/migrations/versions/broken.py").write_text(broken)
    wait_for(lambda: "go on as they were" in up.output, 60)
    assert 'broken.py", line 3' in up.output and "Traceback" not in up.output
    assert up.run("send", "acme").returncode == 0
    up.stop()
    assert [each.name for each in (tmp_path / "instance").iterdir()] == ["demo"]


def test_the_demo_shows_a_handlers_prints_and_errors_and_keeps_its_own_log_apart(tmp_path, start):
    code = """
        import sys
        from webhook_receiver import settings

        @on("*")
        def slip(event):
            print("to standard output")
            print("to standard error", file=sys.stderr)
            if event.attempt == 1:
                raise KeyError(f"no amount, with {settings().secret_key}")
    """
    up = start(code, "--demo", RETRY_SCHEDULE="0.1,0.1")
    assert "to standard output" in up.output and "to standard error" in up.output
    assert 'mine.py", line 11, in slip' in up.output and "KeyError: 'no amount, with [secret]'" in up.output
    assert re.search("good +acme .*the handler failed, retried", up.output)
    assert "outcome=" not in up.output and "webhook_receiver" not in up.output
    assert "outcome=done" in (tmp_path / "instance/demo/log").read_text()
    up.stop()


@pytest.mark.slow
def test_the_story_says_where_no_handler_matched(start):
    up = start("", "--demo")
    assert re.search("good +acme .*no handler matched", up.output)
    assert "needed no call" not in up.output and "5 handled" not in up.output
    up.stop()


def test_send_goes_to_the_port_of_up_only_while_that_runs(tmp_path, start):
    up = start("", ACME_SECRET="words", PORT=str(free_port()))
    assert up.run("send", "acme").returncode == 0
    up.kill()
    assert f"http://127.0.0.1:{up.env['PORT']}" in up.run("send", "acme").stderr
    assert local.url({}, tmp_path / "instance") == "http://127.0.0.1:8000"


@pytest.mark.slow
def test_up_takes_its_settings_with_the_prefix_over_those_without(tmp_path, start):
    (tmp_path / "preferred.py").write_text("print('the preferred handlers')")
    settings = {
        "RECEIVER_HANDLERS": "preferred",
        "RECEIVER_INSTANCE_PATH": str(tmp_path / "preferred-instance"),
        "INSTANCE_PATH": str(tmp_path / "bare-instance"),
        "RECEIVER_DATABASE_URL": f"sqlite:///{tmp_path}/preferred.db",
        "DATABASE_URL": f"sqlite:///{tmp_path}/bare.db",
        "RECEIVER_ADMIN_PASSWORD": "the preferred password",
        "ADMIN_PASSWORD": "the bare password",
        "RECEIVER_SECRET_KEY": "the preferred key",
    }
    up = start("", **settings)
    assert "the preferred handlers" in up.output
    assert (tmp_path / "preferred.db").exists() and not list(tmp_path.glob("bare*"))
    assert (tmp_path / "preferred-instance").is_dir() and not (tmp_path / "preferred-instance/secrets.env").exists()
    signed_in = http.request("GET", up.link, {})
    assert signed_in.status == 302 and "login" not in signed_in.headers["Location"]
    basic = urllib3.make_headers(basic_auth="admin:the preferred password")
    assert http.request("GET", f"{up.url}/metrics", basic).status == 200
    up.stop()
