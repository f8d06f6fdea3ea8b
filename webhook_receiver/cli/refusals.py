"""The `refusals` commands: list, show, retry and dismiss."""

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import say, with_app
from webhook_receiver.context import settings
from webhook_receiver.lib.text import plural
from webhook_receiver.recovery import diagnosis
from webhook_receiver.recovery.retry import retry_each
from webhook_receiver.store import refusals
from webhook_receiver.tables import Row

group = click.Group("refusals", help="See why deliveries were refused, and try them again.")


@group.command("list")
@click.option("--limit", type=click.IntRange(1, 10**9), default=1000, show_default=True)
@common.json_option
@with_app
def list_refusals(limit: int, as_json: bool) -> None:
    """List refused deliveries, newest first."""
    rows = [_summary(row) for row in refusals.recent(limit)]
    if as_json:
        for row in rows:
            common.print_json(row)
    else:
        common.print_table(rows, "Nothing has been refused.")


@group.command()
@click.argument("id", type=common.ID)
@common.json_option
@with_app
def show(id: int, as_json: bool) -> None:
    """Show one refusal and its likely cause."""
    refusal = _require(id)
    findings = diagnosis.diagnose(refusal)
    checked = diagnosis.what_was_checked(refusal)
    headers, body = diagnosis.safe_to_show(refusal)
    if as_json:
        checked = {name.replace(" ", "_"): value for name, value in checked.items()}
        common.print_json({**_summary(refusal), **checked, "diagnosis": findings, "headers": headers, "body": body})
        return
    common.print_fields(_summary(refusal) | checked)
    say("\nDiagnosis")
    for finding in findings:
        say(f"  {common.one_line(finding, 1000)}")
    say()
    common.print_fields(headers)
    say(f"\n{body}")


@group.command()
@click.argument("ids", nargs=-1, type=common.ID)
@click.option("--all", "everything", is_flag=True, help="Every refusal that is kept.")
@click.option("--ignore-age", is_flag=True, help="Admit stale and future events too.")
@with_app
def retry(ids: tuple[int, ...], everything: bool, ignore_age: bool) -> None:
    """Verify refusals again with today's secrets, and store those that pass.

    Age is judged as of arrival. A request that is unsigned or wrongly signed is never admitted.
    Exits 1 if any is still refused.
    """
    if bool(ids) == everything:  # Both were given, or neither.
        raise click.UsageError("Name some refusals, or give --all.")
    brought_in = 0
    still_refused = 0
    for id, admitted, outcome in retry_each(_require_each(ids), ignore_age):
        say(f"{id}: {outcome}")
        if admitted:
            brought_in += 1
        else:
            still_refused += 1
    say(f"{brought_in} brought in, {still_refused} still refused.")
    if still_refused:
        raise SystemExit(1)


@group.command()
@click.argument("ids", nargs=-1, type=common.ID)
@click.option("--unsigned", is_flag=True, help="Every refusal that was unsigned or wrongly signed when it came.")
@common.yes_option
@with_app
def dismiss(ids: tuple[int, ...], unsigned: bool, yes: bool) -> None:
    """Delete refusals that are junk. They can then no longer be retried."""
    if bool(ids) == unsigned:  # Both were given, or neither.
        raise click.UsageError("Name some refusals, or give --unsigned.")
    chosen = refusals.unsigned() if unsigned else _require_each(ids)
    if chosen and not yes:
        if unsigned:
            say("This takes the wrongly signed too, such as real deliveries that came while a secret was mistyped.")
            say(f"To keep those, correct the secret and run `{settings().command} refusals retry --all` first.")
        click.confirm(f"Dismiss {plural(len(chosen), 'refusal')}?", abort=True)
    count = refusals.dismiss(chosen)
    say(f"Dismissed {plural(count, 'refusal')}.")


def _require(id: int) -> Row:
    refusal = refusals.get(id)
    if not refusal:
        raise click.ClickException(f"There is no refusal {id}.")
    return refusal


def _require_each(ids: tuple[int, ...]) -> list[int]:
    """Return the ids without repeats. End the command, before anything is changed, if one has no refusal."""
    return [_require(id).id for id in dict.fromkeys(ids)]


def _summary(row: Row) -> dict[str, object]:
    return {
        "id": row.id,
        "provider": row.provider,
        "source": row.source,
        "reason": row.reason,
        "count": row.seen,
        "last_at": row.last_at,
        "detail": row.detail,
    }


# The name that this group was first released under. It still works, but --help does not list it.
old_name = click.Group("rejections", group.commands, help=group.help, hidden=True)
