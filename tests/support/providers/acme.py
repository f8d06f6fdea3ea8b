"""Most tests of the extension go through Acme. It has no `bp` of its own."""

import os
import signal
import time

from webhook_receiver import Change, Incoming, Provider, required, url_of
from webhook_receiver.lib import times
from webhook_receiver.lib.strict_json import dig, dig_text


class Acme(Provider):
    name, title = "acme", "Acme"
    signature_header = "X-Acme-Signature"
    batches = True

    def read(self, payload, delivery):
        key, type = required(payload, "id"), required(payload, "type")
        event = Incoming(key, type, dig(payload, "at"), dig_text(payload, "thing"), dig(payload, "revision"))
        if event.subject and type in ("create", "delete", "undelete"):
            event.change = Change(type, "thing", event.subject)
        return event

    def fetch(self, type, payload, resources):
        def get(kind, id, **options):
            return resources.get(kind, id, url_of(resources.source, "things", id), **options) if id else None

        if dig(payload, "do") == "kill the fetch":
            os.kill(os.getpid(), signal.SIGKILL)
        if dig(payload, "do") == "hang the fetch":
            time.sleep(600)
        if isinstance(kept := dig(payload, "keeps"), list):
            resources.keep("note", kept[0], {"at": times.now()} if kept[1:] else {})
        for number in range(count if isinstance(count := dig(payload, "notes"), int) else 0):
            resources.keep("note", str(number), {})
        if type != "delete":
            thing = get("thing", dig_text(payload, "thing"))
            get("maker", dig_text(thing, "maker"))
        get("thing", dig_text(payload, "shared"))
        if id := dig_text(payload, "part"):  # only the API knows whose it is
            get("part", id, owner=(whose := dig_text(get("part", id), "of")) and ("thing", whose))
        if id := dig_text(payload, "pdf"):
            resources.download("pdf", id, url_of(resources.source, "things", id))

    def example(self, id, at):
        return {"id": id, "type": "update", "at": times.iso(at), "thing": id}


provider = Acme()
