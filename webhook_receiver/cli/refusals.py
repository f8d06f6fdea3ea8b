from collections import Counter

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import say, with_app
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
    if not as_json:
        common.print_table(rows, "Nothing has been refused.")
    for row in rows if as_json else ():
        common.print_json(row)


@group.command()
@click.argument("id", type=common.ID)
@common.json_option
@with_app
def show(id: int, as_json: bool) -> None:
    """Show one refusal and its likely cause."""
    rejection = _get(id)
    findings, (headers, body) = diagnosis.diagnose(rejection), diagnosis.safe_to_show(rejection)
    checked = diagnosis.what_was_checked(rejection)
    if as_json:
        checked = {name.replace(" ", "_"): value for name, value in checked.items()}
        common.print_json({**_summary(rejection), **checked, "diagnosis": findings, "headers": headers, "body": body})
        return
    common.print_fields(_summary(rejection) | checked)
    say("\nDiagnosis\n" + "\n".join(f"  {common.one_line(finding, 1000)}" for finding in findings) + "\n")
    common.print_fields(headers)
    say(f"\n{body}")


@group.command()
@click.argument("ids", nargs=-1, type=common.ID)
@click.option("--all", "everything", is_flag=True, help="Every refusal that is kept.")
@click.option("--ignore-age", is_flag=True, help="Admit stale and future events too.")
@with_app
def retry(ids: tuple[int, ...], everything: bool, ignore_age: bool) -> None:
    """Verify refusals again with today's secrets, and store those that pass.

    Age is judged as of arrival, and an unsigned body is never admitted. Exits 1 if any is still refused.
    """
    if bool(ids) == everything:
        raise click.UsageError("Name some refusals, or give --all.")
    tally = Counter[bool]()
    for id, admitted, outcome in retry_each([_get(id).id for id in dict.fromkeys(ids)], ignore_age):
        tally[admitted] += 1
        say(f"{id}: {outcome}")
    say(f"{tally[True]} brought in, {tally[False]} still refused.")
    if tally[False]:
        raise SystemExit(1)


@group.command()
@click.argument("ids", nargs=-1, type=common.ID)
@click.option("--unsigned", is_flag=True, help="Every refusal that no secret verified when it came.")
@common.yes_option
@with_app
def dismiss(ids: tuple[int, ...], unsigned: bool, yes: bool) -> None:
    """Delete refusals that are junk. They can then no longer be retried."""
    if bool(ids) == unsigned:
        raise click.UsageError("Name some refusals, or give --unsigned.")
    chosen = [_get(id).id for id in dict.fromkeys(ids)] or refusals.unsigned()
    if chosen and not yes:
        click.confirm(f"Dismiss {plural(len(chosen), 'refusal')}?", abort=True)
    say(f"Dismissed {plural(refusals.dismiss(chosen), 'refusal')}.")


def _get(id: int) -> Row:
    if not (rejection := refusals.get(id)):
        raise click.ClickException(f"There is no refusal {id}.")
    return rejection


def _summary(row: Row) -> dict[str, object]:
    where = {"id": row.id, "provider": row.provider, "source": row.source}
    return {**where, "reason": row.reason, "count": row.seen, "last_at": row.last_at, "detail": row.detail}


old_name = click.Group("rejections", group.commands, help=group.help, hidden=True)
