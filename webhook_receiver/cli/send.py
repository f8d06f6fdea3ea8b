"""`receiver send`: post a signed event to a receiver, as its provider would."""

import shlex
from collections.abc import Iterable
from typing import IO

import click

from webhook_receiver.cli import common
from webhook_receiver.cli.common import say
from webhook_receiver.lib import http
from webhook_receiver.lib.text import as_text, decode, encode
from webhook_receiver.provider import providers


@click.command()
@click.argument("provider", type=common.PROVIDER)
@click.argument("type", required=False)
@click.option("--list", "list_types", is_flag=True, help="List the types that have a sample.")
@click.option("--file", type=click.File("rb"), help="Send this body, or - for standard input.")
@click.option("--keep-time", is_flag=True, help="Leave the times in --file as they are.")
@common.source_option
@click.option("--url", help="Where to post. With no path, it gets the source's.  [default: this machine's receiver]")
@click.option("--count", type=click.IntRange(1), default=1, help="Send this many distinct samples.")
@click.option("--batch", is_flag=True, help="Send the samples as one array, where the provider does.")
@click.option("--stale", is_flag=True, help="Date it too long ago.")
@click.option("--tamper", is_flag=True, help="Change the body after signing it.")
@click.option("--repeat", is_flag=True, help="Send each request twice.")
@click.option("--curl", is_flag=True, help="Print a curl command and send nothing.")
@common.with_app
def send(
    provider: str,
    type: str | None,
    list_types: bool,
    file: IO[bytes] | None,
    keep_time: bool,
    name: str,
    url: str | None,
    count: int,
    batch: bool,
    stale: bool,
    tamper: bool,
    repeat: bool,
    curl: bool,
) -> None:
    """Sign and post a sample event, or your own body. Exits 1 on a refusal.

    TYPE picks the sample. Where the type travels in a header, it also names your own body's.
    """
    # These are imported here, so that production never loads the stand-ins.
    from webhook_receiver import sandbox
    from webhook_receiver.sandbox import sender

    types = sandbox.types(provider)
    if list_types:
        say("\n".join(types))
        return
    type = type or types[0]
    if not type.isprintable() or not (file or type in types):
        raise click.UsageError(f"There is no sample of that type. Try one of: {', '.join(types)}")
    if (file and (count > 1 or batch)) or (stale and tamper):
        raise click.UsageError("--file cannot go with --count or --batch, nor --stale with --tamper.")
    if batch and not providers()[provider].batches:
        raise click.UsageError(f"{providers()[provider].title} does not send batches.")

    source = common.require_source(provider, name)
    if url:
        url = common.hook_url(url, source, "--url")
    flaw = None
    if stale:
        flaw = "stale"
    elif tamper:
        flaw = "tampered"
    bodies: Iterable[bytes]
    if file:
        bodies = [_read(file)]
    elif batch:
        bodies = [sender.sample(source, type, flaw, batch=count)]
    else:
        bodies = (sender.sample(source, type, flaw) for _ in range(count))

    copies = 2 if repeat else 1
    refused = False
    try:
        for body in bodies:
            webhook = sender.prepare(source, type, body, flaw, restamp=bool(file) and not keep_time, url=url)
            for _ in range(copies):
                if curl:
                    click.echo(_as_curl(webhook.url, webhook.headers, webhook.body))
                    continue
                reply = sender.post(webhook, genuine=not flaw)
                say(f"{reply.status} {common.one_line(as_text(reply.body).strip(), 500)}")
                if not 200 <= reply.status < 300:
                    refused = True
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    except http.NoReply as error:
        where = "--url" if url else f"{sender.receiver_url()}. Start the receiver, or give --url."
        raise click.ClickException(f"No answer ({error}) from {where}") from None
    if refused:
        raise SystemExit(1)


def _read(file: IO[bytes]) -> bytes:
    """Return the file's text in UTF-8, which is what providers send."""
    try:
        return encode(decode(file.read()))
    except UnicodeDecodeError as error:
        raise click.ClickException(f"The file is not UTF-8 or UTF-16 (byte {error.start}); save it as UTF-8.") from None


def _as_curl(url: str, headers: dict[str, str], body: bytes) -> str:
    """Return a shell command that posts exactly these bytes."""
    options = [word for name, value in headers.items() for word in ("-H", f"{name}: {value}")]
    command = shlex.join(["curl", "-sS", "--globoff", *options, "--url", url])
    text = as_text(body)
    if text.isprintable() and encode(text) == body:
        return f"{command} --data-raw {shlex.quote(text)}"
    # Line ends and control characters would not survive a terminal and a paste.
    escaped = "".join(map(_for_printf, body))
    return f"printf %b {shlex.quote(escaped)} | {command} --data-binary @-"


def _for_printf(byte: int) -> str:
    """Write one byte for `printf %b`: as itself if it is plain ASCII, or else in octal."""
    if 32 <= byte < 127 and byte != ord("\\"):
        return chr(byte)
    return f"\\0{byte:03o}"
