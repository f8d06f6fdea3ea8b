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
Answers    200; 404 for a wrong signature, body or customer.
Fetches    Nothing, unless the body is JSON:API: then `data` and `included` are the resources, and
           with API_URL and API_TOKEN set, a primary links.self under that URL is fetched.
           A topic that plainly deletes `data`, such as orders/delete, erases the stored copy.
           Any later event about that resource lets it be fetched and stored again.
Testing    With TEST_MODE=1, handlers run and their database writes are rolled back.
"""

import base64
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urljoin
from uuid import uuid4

from flask import Blueprint, Response

from webhook_receiver import (
    ApiError,
    Change,
    Delivery,
    Env,
    Incoming,
    Json,
    Provider,
    Refusal,
    Resources,
    Source,
    find_source_at,
    inbox,
)
from webhook_receiver.lib.strict_json import dig, dig_text
from webhook_receiver.lib.text import digest, words

NAME = re.compile(r"[A-Za-z0-9-]+")  # gunicorn drops headers whose names have an underscore
PRINTABLE_ASCII = re.compile(r"[!-~]+")
PARENT_SEGMENT = re.compile(r"(^|[/\\])\.\.([/\\;?#]|$)")  # a ".." in a path, which could climb out of API_URL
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
    """A sender that follows Linked2's guide. Each pipeline has a URL and header names of its own."""

    name = "linked2"
    title = "Linked2"
    signature_header = "X-<client>-Hmac-Sha256"
    encoding = "base64"
    max_age = 0
    unsigned_status = 404
    refused_status = 404
    keyed_by = "the topic and body, for DEDUPE_WINDOW; or the topic and ID_HEADER, if that is set"

    def configure(self, env: Env, source: Source) -> Source:
        options = {name: env.text(name) for name in ("CLIENT", "ID", "CUSTOMER")}
        for name, default in HEADERS.items():
            options[name] = env.text(name, default.format(options["CLIENT"]))
        headers_in_use = [name for name in HEADERS if options[name]]
        for name in ("CLIENT", "ID", *headers_in_use):
            if not NAME.fullmatch(options[name]):
                raise env.error(name, "must be set, using only letters, digits and hyphens")
        options["DEDUPE_WINDOW"] = str(env.number("DEDUPE_WINDOW", 300))
        options["TEST_MODE"] = "1" if env.flag("TEST_MODE") else ""
        return replace(source, options=options)

    def path(self, source: Source) -> str:
        return f"/api/webhooks/incoming/{source.options['CLIENT']}/{source.options['ID']}"

    def header_names(self, source: Source) -> tuple[str, ...]:
        in_use = [source.options[name] for name in HEADERS if source.options[name]]
        return *in_use, *_customer_headers(source)

    def signature_in(self, delivery: Delivery) -> str:
        # Linked2's guide writes sha-256 in the header's name where Shopify writes sha256, so both are read.
        name = delivery.source.options["SIGNATURE_HEADER"].lower()
        for spelling in (name, name.replace("sha-256", "sha256"), name.replace("sha256", "sha-256")):
            if value := delivery.header(spelling):
                return value
        return ""

    def keys(self, secret: str) -> list[bytes]:
        try:
            decoded = base64.b64decode(secret, validate=True)
        except ValueError:
            return [secret.encode()]
        return [key for key in (decoded, secret.encode()) if key]

    def sign(self, source: Source, body: bytes, at: datetime, type: str) -> dict[str, str]:
        options = source.options
        headers = {
            options["SIGNATURE_HEADER"]: self.signature(source, body),
            options["TOPIC_HEADER"]: type,
            options["CUSTOMER_HEADER"]: options["CUSTOMER"],
            options["ID_HEADER"]: str(uuid4()),
        }
        return {name: value for name, value in headers.items() if name and value}

    def read(self, payload: Any, delivery: Delivery) -> Incoming:
        _check_headers(delivery)
        options = delivery.source.options
        topic = delivery.header(options["TOPIC_HEADER"])
        marked_test = delivery.header(options["TEST_HEADER"]).lower() in ("true", "1")
        # A test's keys have a prefix, so that the real event cannot make the test a duplicate.
        prefix = "test:" if marked_test else ""
        if sent_id := delivery.header(options["ID_HEADER"]):
            event = Incoming(f"{prefix}{quote(topic)}:{sent_id}", topic, other_key=prefix + sent_id)
        else:
            event = Incoming(f"{prefix}{topic}:{digest(delivery.body)}", topic, window=float(options["DEDUPE_WINDOW"]))
        event.subject = _subject(topic, payload)
        event.change = _changes(topic, payload)
        event.test = marked_test or bool(options["TEST_MODE"])
        return event

    def fetch(self, type: str, payload: Any, resources: Resources) -> None:
        primary = _resource_objects(dig(payload, "data"))
        if not primary:
            return
        for resource in primary:
            url = _under_api(resources.source, _self_link(resource, payload))
            if url and change_in(type, resource.type) != "delete":
                _get(resource, url, type, resources)
            else:
                resources.keep(resource.type, resource.id, resource.data)
            for related in _related_to(resource):
                resources.mention(related.type, related.id)
        for resource in _resource_objects(dig(payload, "included")):
            resources.keep(resource.type, resource.id, resource.data)

    def is_main(self, event_type: str, resource_type: str) -> bool:
        return True  # Only primary data is fetched.


def change_in(topic: str, type: str | None = None) -> str | None:
    """Return "delete" or "create" if a topic plainly says so of a resource of this type, and otherwise None.

    `orders/line_item_deleted` deletes a resource of the type `line_items`, and not one of the type `orders`.
    With no type, the topic must name just one kind of thing, as `orders/delete` and `customerCreated` do.
    """
    for verb, forms in VERBS.items():
        if forms.isdisjoint(words(topic)):
            continue
        nouns = _nouns(topic, forms)
        if not nouns:
            return verb
        if type is None and all(_same_noun(noun, nouns[-1]) for noun in nouns):
            return verb
        if type is not None and _same_noun("".join(words(type)), nouns[-1]):
            return verb
    return None


def _nouns(topic: str, verb_forms: set[str]) -> list[str]:
    """Return what each part of a topic names, apart from the verb: `orders/line_item_deleted` has orders, lineitem."""
    parts = re.split(r"[/.:]", topic)
    nouns = ["".join(word for word in words(part) if word not in verb_forms) for part in parts]
    return [noun for noun in nouns if noun]


def _same_noun(one: str, other: str) -> bool:
    """Whether two nouns are equal, or one is the other's regular plural."""
    singular, longer = sorted((one, other), key=len)
    return longer in (singular, singular + "s", singular + "es", singular.removesuffix("y") + "ies")


def _check_headers(delivery: Delivery) -> None:
    """Refuse a delivery that names another customer, or lacks its topic or its id."""
    options = delivery.source.options
    for header in _customer_headers(delivery.source):
        if options["CUSTOMER"] and delivery.header(header) not in ("", options["CUSTOMER"]):
            raise Refusal("wrong_customer", "The customer header does not name this pipeline's customer.")
    for header in (options["TOPIC_HEADER"], options["ID_HEADER"]):
        if header and not delivery.header(header):
            raise Refusal("unreadable", f"The {header} header is missing or empty.")


def _customer_headers(source: Source) -> list[str]:
    name = source.options["CUSTOMER_HEADER"]
    return [name, name.replace("Identfier", "Identifier")]


class _Resource(NamedTuple):
    """A JSON:API resource object."""

    type: str
    id: str
    data: Json


def _resource_objects(value: Any) -> list[_Resource]:
    """Return the resource objects in a JSON:API member, which may hold one or a list."""
    items = value if isinstance(value, list) else [value]
    found = []
    for item in items:
        type = dig_text(item, "type")
        id = dig_text(item, "id")
        if type and id:
            found.append(_Resource(type, id, item))
    return found


def _subject(topic: str, payload: Any) -> str:
    id = dig_text(payload, "data", "id")
    if id and dig_text(payload, "data", "type"):
        return id
    return f"topic {topic}"


def _changes(topic: str, payload: Any) -> list[Change]:
    """Return a delete or an undelete for each primary resource.

    A delete is only a guess from the sender's words. So every other event says that its resource exists,
    and a wrong guess cannot keep the resource from a later event.
    """
    changes = []
    for resource in _resource_objects(dig(payload, "data")):
        verb = "delete" if change_in(topic, resource.type) == "delete" else "undelete"
        changes.append(Change(verb, resource.type, resource.id))
    return changes


def _get(resource: _Resource, url: str, topic: str, resources: Resources) -> None:
    """Fetch a resource. If it is gone and the topic speaks of deleting something, the event was its delete."""
    try:
        resources.get(resource.type, resource.id, url, wrapper="data", id_field="id")
    except ApiError as error:
        if error.status not in (404, 410) or VERBS["delete"].isdisjoint(words(topic)):
            raise
        resources.keep(resource.type, resource.id, resource.data)
        resources.forget(resource.type, resource.id)


def _related_to(resource: _Resource) -> Iterator[_Resource]:
    relationships = resource.data.get("relationships")
    if isinstance(relationships, dict):
        for relationship in relationships.values():
            yield from _resource_objects(dig(relationship, "data"))


def _self_link(resource: _Resource, document: Json) -> object:
    """Return a resource's own link. A document's link serves too, if this is its only primary resource."""
    link = dig(resource.data, "links", "self")
    if not link and resource.data is document["data"]:
        link = dig(document, "links", "self")
    return dig(link, "href") or link


def _under_api(source: Source, link: object) -> str | None:
    """Return the link as a URL, if it plainly lies under API_URL."""
    if not source.can_call_api or not isinstance(link, str) or not PRINTABLE_ASCII.fullmatch(link):
        return None
    try:
        url = urljoin(source.api_url + "/", link)
    except ValueError:
        return None
    if not url.startswith(source.api_url + "/") or PARENT_SEGMENT.search(unquote(url)):
        return None
    return url


provider = Linked2()
bp = Blueprint("linked2", __name__)


@bp.route("/api/webhooks/incoming/<client>/<id>", methods=["POST", "HEAD"], strict_slashes=False)
def receive(client: str, id: str) -> Response:
    """Take a webhook for the pipeline that has this client and id."""
    return inbox.receive(provider, find_source_at("linked2", f"/api/webhooks/incoming/{client}/{id}"))
