"""The app's commands and routes, across all of its providers."""

import json

import click

from app.__main__ import main
from tests.support.stack import TOKEN
from webhook_receiver import sandbox
from webhook_receiver.lib import times


def commands(command=main):
    yield command
    for child in command.commands.values() if isinstance(command, click.Group) else ():
        yield from commands(child)


def test_every_command_has_help():
    assert [command.name for command in commands() if not command.help] == []


def test_each_provider_has_its_own_view(lite):
    for name, module in lite.context.modules.items():
        assert not hasattr(module, "bp") or lite.app.view_functions[f"{name}.receive"].__module__ == module.__name__


def test_check_names_each_wrong_token(lite):
    probed = [name for name, module in lite.context.modules.items() if sandbox.stand_in(module)]
    probed = [name for name in probed if "{" not in lite.source(name).api_url and lite.provider(name).api_probe]
    lite.configure(**{f"{name.upper()}_API_TOKEN": "wrong" + TOKEN for name in probed})
    lite.sql("DELETE FROM alembic_version")
    report = lite.cli("check").stdout
    assert all(advice in report for advice in ("db upgrade", *(f"{name.upper()}_API_TOKEN" for name in probed)))
    assert TOKEN not in report


def test_the_home_page_is_the_dashboard_if_there_is_one(lite):
    assert lite.client.get("/").location == "/dashboard/"
    lite.configure(ADMIN_PASSWORD=None)
    assert lite.client.get("/").status_code == 404


def test_send_takes_a_file_as_editors_save_it_and_refreshes_its_time(lite, tmp_path):
    lite.start_web()
    old, file = times.parse("2019-01-01T00:00:00Z"), tmp_path / "body.json"
    for name, module in lite.context.modules.items():
        for encoding in ("utf-8-sig", "utf-16") if sandbox.stand_in(module) else ():
            text = json.dumps({**sandbox.sample(module, at=old), "note": "Zoë"}, indent=2, ensure_ascii=False)
            file.write_text(text, encoding, newline="\r\n")
            kept = lite.cli("send", name, "--file", file, "--keep-time")
            assert ("stale" in kept.stdout) == hasattr(sandbox.stand_in(module), "TIMES")
            assert lite.cli("send", name, "--file", file).exit_code == 0
            assert (lite.events()[-1]["provider"], lite.events()[-1]["payload"]["note"]) == (name, "Zoë")
    file.write_text('"Zoë"', "latin-1")
    assert "save it as UTF-8" in lite.cli("send", name, "--file", file).stderr
