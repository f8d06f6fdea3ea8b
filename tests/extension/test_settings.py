"""Settings: what is refused, what is tidied, and .env files as editors save them."""

import pytest

from tests.support.site import create_app
from webhook_receiver import SettingError
from webhook_receiver.lib.env import read_file

PRIVATE = "hunter2"


@pytest.fixture
def load(tmp_path):
    base = {"INSTANCE_PATH": str(tmp_path), "ACME_SECRET": PRIVATE}
    return lambda **more: create_app({**base, **more}).extensions["webhook_receiver"].settings


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ACME_SECRET", " "),
        ("ACME_SECRET", f'"{PRIVATE}"'),
        ("ACME_SECRET", f"{PRIVATE}\nmore"),
        ("ACME_SECRET", f"\ufeff{PRIVATE}"),
        ("ACME_API_TOKEN", f"{PRIVATE}é"),
        ("ACME_API_URL", "http://example.org"),
        ("ACME_API_URL", "http://127.0.0.1.example.org"),
        ("ACME_API_URL", f"https://user:{PRIVATE}@example.org"),
        ("ACME_API_URL", f"https://example.org/?key={PRIVATE}"),
        ("ACME_API_RATE", "0.5"),
        ("ACME_MAX_AGE", "-1"),
        ("ACME_MAX_AGE", "9999999"),
        ("ACME__lower__SECRET", PRIVATE),
        ("ACME__SECRET", PRIVATE),
        ("RETENTION_DAYS", "0.001"),
        ("RETRY_SCHEDULE", "1,,2"),
        ("LEASE_SECONDS", "nan"),
        ("SWEEP_SECONDS", "0"),
        ("REDIS_TLS_VERIFY", "maybe"),
        ("REDIS_URL", f"http://:{PRIVATE}@host"),
        ("REDIS_URL", f"redis://:{PRIVATE}@host:port"),
        ("DATABASE_URL", f"mysql://user:{PRIVATE}@host/name"),
        ("DATABASE_URL", f"postgres://user:{PRIVATE}@host:port/name"),
        ("DATABASE_URL", "sqlite://"),
        ("INSTANCE_PATH", "/dev/null/folder"),
    ],
)
def test_a_wrong_setting_is_named_in_one_line_and_never_quoted(load, name, value):
    with pytest.raises(SettingError) as error:
        load(**{name: value})
    message = str(error.value)
    assert name in message and PRIVATE not in message and "\n" not in message


def test_defaults_and_what_is_tidied(load):
    settings = load(
        ACME_SECRET=f" {PRIVATE}\r\n", ACME__EU_2__SECRET="b", ACME_API_TOKEN="t", DATABASE_URL="postgres://h/d"
    )
    assert settings.sources["acme", "default"].secrets == (PRIVATE,)
    assert settings.sources["acme", "eu_2"].api_token == ""
    assert settings.database_url.drivername == "postgresql+psycopg"
    assert 0.9 < sum(settings.retry_schedule) / 86400 < 1.1
    assert PRIVATE not in repr(settings) + repr(settings.sources)


def test_a_prefixed_name_wins_and_is_named_as_it_was_given(load):
    assert load(RETENTION_DAYS="0", RECEIVER_RETENTION_DAYS="9").retention_days == 9
    with pytest.raises(SettingError, match="Error: RECEIVER_LEASE_SECONDS takes"):
        load(LEASE_SECONDS="5", RECEIVER_LEASE_SECONDS="soon")


def test_strays_are_reported(load):
    warnings = " ".join(load(ACME_SECRETT="x", ACME__EU__API_TOKEN="x").warnings)
    assert "ACME_SECRETT is not a setting" in warnings and "until ACME__EU__SECRET is set" in warnings


def test_heroku_may_not_use_its_own_disk(load):
    with pytest.raises(SettingError, match="DATABASE_URL"):
        load(DYNO="web.1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_dotenv_file_as_editors_save_it(tmp_path, encoding, newline):
    (file := tmp_path / ".env").write_bytes(
        newline.join(["A=é${HOME}", "# note", "export B='x y' ", ""]).encode(encoding)
    )
    assert read_file(file) == {"A": "é${HOME}", "B": "x y"}


@pytest.mark.parametrize("content", ["A=é".encode("latin-1"), b"A=1\nB: 2\n", b"A='open\n"])
def test_a_dotenv_file_that_cannot_be_read_is_named(tmp_path, content):
    (file := tmp_path / ".env").write_bytes(content)
    with pytest.raises(SettingError, match=r"\.env"):
        read_file(file)
