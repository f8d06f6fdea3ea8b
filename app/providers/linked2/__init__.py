"""Linked2: integration pipelines. https://github.com/linked2/documentation

Linked2 is itself a receiver of webhooks, so this app takes its place: your own system posts here
as it would post to Linked2. A source is one pipeline.

Set up     receiver linked2 onboard --client <name> prints LINKED2_CLIENT, LINKED2_ID, LINKED2_SECRET
           and the URL. The *_HEADER settings rename headers, as MyStore and Shopify need.
Route      POST /api/webhooks/incoming/<client>/<id>, with any JSON value as one event
Signature  X-<client>-Hmac-Sha256: HMAC-SHA256 of the body, in base64. Linked2's C# sample decodes
           the secret from base64 and its PHP sample does not, so both keys verify.
Type       X-<client>-Topic. The customer header is checked when both sides have a customer.
Age        None is sent.
Duplicate  Topic and body, for DEDUPE_WINDOW (300 s): a record can change back. With ID_HEADER
           set, topic and that header, for as long as the event is stored.
Order      As received, for each JSON:API data.id; for other bodies, for each topic.
Answers    200; 404 for every refusal.
Fetches    Nothing, unless the body is JSON:API: then `data` and `included` are the resources, and
           with API_URL and API_TOKEN set, a primary links.self under that URL is fetched.
           A topic with the word delete erases the stored copy of `data`, until one with create.
Testing    With TEST_MODE=1, handlers run and their database writes are rolled back.
"""

import base64
import re
from dataclasses import replace
from datetime import datetime
from typing import Any
from urllib.parse import quote, unquote, urljoin
from uuid import uuid4

from flask import Blueprint, Response

from webhook_receiver import (
    Change,
    Delivery,
    Env,
    Incoming,
    Json,
    Provider,
    Refusal,
    Resources,
    Source,
    inbox,
    settings,
)
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.text import digest, words

NAME = re.compile(r"[A-Za-z0-9-]+")  # gunicorn drops headers whose names have an underscore
VERBS = {
    "delete": {"delete", "deleted"},
    "create": {"create", "created", "undelete", "undeleted", "restore", "restored"},
}
HEADERS = {
    "SIGNATURE_HEADER": "X-{}-Hmac-Sha256",
    "TOPIC_HEADER": "X-{}-Topic",
    "CUSTOMER_HEADER": "X-{}-customerIdentfier",  # spelt as in Linked2's guide
    "ID_HEADER": "",
    "TEST_HEADER": "",
}


class Linked2(Provider):
    name, title = "linked2", "Linked2"
    signature_header = "X-<client>-Hmac-Sha256"
    encoding = "base64"
    max_age = 0
    unsigned_status = refused_status = 404
    keyed_by = "the topic and body, for DEDUPE_WINDOW; or the topic and ID_HEADER, if that is set"

    def configure(self, env: Env, source: Source) -> Source:
        options = {name: env.text(name) for name in ("CLIENT", "ID", "CUSTOMER")}
        options |= {name: env.text(name, header.format(options["CLIENT"])) for name, header in HEADERS.items()}
        for name in ("CLIENT", "ID", *(name for name in HEADERS if options[name])):
            if not NAME.fullmatch(options[name]):
                raise env.error(name, "must be set, using only letters, digits and hyphens")
        options["DEDUPE_WINDOW"] = str(env.number("DEDUPE_WINDOW", 300))
        options["TEST_MODE"] = "1" if env.flag("TEST_MODE") else ""
        return replace(source, options=options)

    def path(self, source: Source) -> str:
        return f"/api/webhooks/incoming/{source.options['CLIENT']}/{source.options['ID']}"

    def header_names(self, source: Source) -> tuple[str, ...]:
        return *filter(None, (source.options[name] for name in HEADERS)), *_customer_headers(source)

    def signature_in(self, delivery: Delivery) -> str:
        name = delivery.source.options["SIGNATURE_HEADER"].lower()  # Linked2's guide and Shopify spell it differently
        spellings = name, name.replace("sha-256", "sha256"), name.replace("sha256", "sha-256")
        return next(filter(None, map(delivery.header, spellings)), "")

    def keys(self, secret: str) -> list[bytes]:
        try:
            return [key for key in (base64.b64decode(secret, validate=True), secret.encode()) if key]
        except ValueError:
            return [secret.encode()]

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        values = (self.signature(source, body), type, source.options["CUSTOMER"], str(uuid4()), "")
        headers = zip((source.options[name] for name in HEADERS), values, strict=True)
        return {name: value for name, value in headers if name and value}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        options = delivery.source.options
        customers = set(filter(None, map(delivery.header, _customer_headers(delivery.source))))
        if options["CUSTOMER"] and customers - {options["CUSTOMER"]}:
            raise Refusal("wrong_customer", "The customer header does not name this pipeline's customer.")
        for header in filter(None, (options["TOPIC_HEADER"], options["ID_HEADER"])):
            if not delivery.header(header):
                raise Refusal("unreadable", f"The {header} header is missing or empty.")
        topic, sent_id = delivery.header(options["TOPIC_HEADER"]), delivery.header(options["ID_HEADER"])
        marked_test = delivery.header(options["TEST_HEADER"]).lower() in ("true", "1")
        prefix = "test:" if marked_test else ""  # so that the real event cannot make a test a duplicate
        verb = change_in(topic)
        return Incoming(
            key=prefix + (f"{quote(topic)}:{sent_id}" if sent_id else f"{topic}:{digest(delivery.body)}"),
            other_key=prefix + sent_id if sent_id else None,
            type=topic,
            subject=(dig_text(payload, "data", "type") and dig_text(payload, "data", "id")) or f"topic {topic}",
            window=None if sent_id else float(options["DEDUPE_WINDOW"]),
            change=[Change(verb, kind, id) for kind, id, _ in _resource_objects(dig(payload, "data")) if verb],
            test=marked_test or bool(options["TEST_MODE"]),
        )

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        if not (primary := _resource_objects(dig(payload, "data"))):
            return
        for kind, id, item in primary:
            link = dig(item, "links", "self")
            if not link and item is payload["data"]:
                link = dig(payload, "links", "self")
            url = _under_api(resources.source, dig(link, "href") or link)
            if url and change_in(type) != "delete":  # what was deleted can no longer be fetched
                resources.get(kind, id, url, wrapper="data", id_field="id")
            else:
                resources.keep(kind, id, item)
            for relation in item["relationships"].values() if isinstance(item.get("relationships"), dict) else ():
                for other_kind, other_id, _ in _resource_objects(dig(relation, "data")):
                    resources.mention(other_kind, other_id)
        for kind, id, item in _resource_objects(dig(payload, "included")):
            resources.keep(kind, id, item)

    def is_main(self, event_type: str, resource_type: str) -> bool:
        return True  # only primary data is fetched


def change_in(topic: str) -> str | None:
    """Whether a topic such as orders/delete or customerCreated deletes or creates. The sender chooses them."""
    return next((verb for verb, forms in VERBS.items() if forms & set(words(topic))), None)


def _customer_headers(source: Source) -> list[str]:
    name = source.options["CUSTOMER_HEADER"]
    return [name, name.replace("Identfier", "Identifier")]


def _resource_objects(value: Any) -> list[tuple[str, str, Json]]:
    items = value if isinstance(value, list) else [value]
    return [(kind, id, item) for item in items if (kind := dig_text(item, "type")) and (id := dig_text(item, "id"))]


def _under_api(source: Source, link: object) -> str | None:
    """The link as a URL, if it plainly lies under API_URL."""
    if not source.can_call_api or not isinstance(link, str) or not re.fullmatch(r"[!-~]+", link):
        return None
    try:
        url = urljoin(source.api_url + "/", link)
    except ValueError:
        return None
    climbs = re.search(r"(^|[/\\])\.\.([/\\;?#]|$)", unquote(url))
    return url if url.startswith(source.api_url + "/") and not climbs else None


provider = Linked2()
bp = Blueprint("linked2", __name__)


@bp.route("/api/webhooks/incoming/<client>/<id>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(client: str, id: str) -> Response:
    path = f"/api/webhooks/incoming/{client}/{id}".lower()
    pipelines = (source for source in settings().sources.values() if source.provider == "linked2")
    return inbox.receive(provider, next((each for each in pipelines if provider.path(each).lower() == path), None))
