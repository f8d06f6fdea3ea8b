"""Runs a provider's `fetch` for one event, and decides how each of its requests is answered."""

import json
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import replace

from webhook_receiver.config import Source
from webhook_receiver.context import settings
from webhook_receiver.fetching.api import Api, ApiError
from webhook_receiver.fetching.calls import Call, Calls
from webhook_receiver.fetching.fetched import MENTIONED, Fetched
from webhook_receiver.handlers import EVERYTHING, NOTHING, Needs
from webhook_receiver.lib import times
from webhook_receiver.lib.memory import Allowance
from webhook_receiver.lib.streams import MIB, SMALL
from webhook_receiver.lib.text import short
from webhook_receiver.provider import provider_of
from webhook_receiver.store.naming import Naming
from webhook_receiver.store.resources import Copy, Name, Tombstone
from webhook_receiver.tables import Row
from webhook_receiver.values import Json, Ref

LASTING_STATUSES = (403, 404, 410)  # The answers that a retry is unlikely to change.
RETRIES_FOR_A_SIDE_RESOURCE = 2  # After this many, the handlers go without one that gets a lasting status.
# Parsed JSON can take ten times its size, so only a few events in a process hold large replies at once.
# Each counts its first large reply against this allowance, until its provider's `fetch` returns.
_room_for_parsing = Allowance(3 * MIB)


class Fetcher(Naming):
    """The `Resources` that a provider's `fetch` is given in the worker. It stores nothing.

    Its base class notes what was asked for, in `asked`, with each resource's owner.
    """

    def __init__(self, source: Source, event: Row, calls: Calls, needs: Needs, prefetch: bool = False) -> None:
        super().__init__(source)
        self._event = event
        self._calls = calls
        self._provider = provider_of(source)
        self._needs = self._with_prerequisites(needs)
        self._api = Api(self._provider, source, prefetch)
        self._result = Fetched(event, calls=self._api.calls)
        self._found: dict[Name, Copy] = {}  # the copies for the handlers
        self._new: dict[Name, Copy] = {}  # the copies to store
        self._has_skipped_a_call = False  # because no handler needs it
        self._has_had_a_failed_call = False
        self._failed_replies: set[Future[Copy]] = set()  # If the provider asks for one again, it gets a new call.
        self._room: ExitStack | None = None  # this event's share of `_room_for_parsing`, once it has taken one
        self._failures_of_last_claim = _failed_calls_of(event)
        if calls.afresh:  # Nothing that was stored is to be used.
            self._failures_of_last_claim = {}

    def run(self) -> Fetched:
        """Run the provider's `fetch`, and return the result. An error is returned in it, and never raised."""
        result = self._result
        self._ask_provider()
        if self._may_have_skipped_a_prerequisite():
            self._needs = EVERYTHING  # The second pass skips nothing, and shares the first one's replies.
            self._has_skipped_a_call = False
            self._ask_provider()
        result.wants_prefetch = self._has_skipped_a_call and self.source.prefetch
        if self._needs == NOTHING:
            result.error = None  # A fetch that no handler needs cannot fail the event.
        result.copies = [self._found[name] for name in self.asked if name in self._found]
        result.new_copies = [replace(copy, owner=self.asked[name]) for name, copy in self._new.items()]
        result.positions = dict.fromkeys(self.all(), MENTIONED)
        result.positions.update({name: position for position, name in enumerate(self.asked)})
        return result

    # What the provider's `fetch` calls. `Resources` describes each.

    def get(
        self, type: str, id: str, url: str, wrapper: str = "", owner: Ref | None = None, id_field: str = ""
    ) -> Json | None:
        """Fetch JSON, if a handler needs it."""

        def call() -> tuple[Json, None]:
            return self._api.resource(url, wrapper, id_field), None

        copy = self._obtain(self._note(type, id, owner), call)
        if not copy:
            return None
        if copy.data.size > SMALL and not self._room:  # The provider may hold the data until its `fetch` returns.
            self._room = ExitStack()
            self._room.enter_context(_room_for_parsing.taking(copy.data.size))
        return json.loads(copy.data.read())

    def download(self, type: str, id: str, url: str, owner: Ref | None = None) -> None:
        """Fetch a PDF, if a handler needs it."""

        def call() -> tuple[Json, bytes]:
            pdf = self._api.pdf(url)
            return {"content_type": "application/pdf", "size": len(pdf)}, pdf

        self._obtain(self._note(type, id, owner), call)

    def keep(self, type: str, id: str, data: Json, owner: Ref | None = None) -> None:
        """Take a resource from the body, unless the event has a copy of it already."""
        name = self._note(type, id, owner)
        if name in self._found:
            return
        copy = Copy(name, self._calls.spool.put(json.dumps(data).encode()), as_of=self._event.received_at)
        self._found[name] = copy
        if self.source.prefetch or name.type in self._needs:
            self._new[name] = copy

    def erase(self, type: str, id: str) -> None:
        """Note that the resource was deleted."""
        self.mention(type, id)
        self._result.tombstones.append(Tombstone.of(self._name(type, id), "delete", times.now(), None))

    def forget(self, type: str, id: str) -> None:
        """Note that the stored copy is to be dropped."""
        self.mention(type, id)
        self._result.forgotten.append(self._name(type, id))

    # Answering one request

    def _obtain(self, name: Name, call: Call) -> Copy | None:
        """Find a copy that is new enough, among the stored ones or by making the call."""
        if not self.source.can_call_api:
            return None
        if name.type not in self._needs:
            self._has_skipped_a_call = True
            return None
        owner = self.asked[name]
        with_owner = [name, owner] if owner else [name]
        if self._calls.is_deleted(*with_owner):
            # The provider may have asked for it once already, before it learnt whose it is.
            self._found.pop(name, None)
            self._new.pop(name, None)
            return None

        stored = self._calls.stored(name, self._event)
        if stored:
            self._found[name] = stored
            if owner and not self._calls.has_owner(name):  # It is stored again, to record whose it is.
                self._new[name] = stored
            return stored
        fetched = self._call_or_go_without(name, call)
        if fetched:
            self._found[name] = fetched
            self._new[name] = fetched
        return fetched

    def _call_or_go_without(self, name: Name, call: Call) -> Copy | None:
        try:
            return self._call(name, call)
        except BaseException as error:
            self._has_had_a_failed_call = True
            if not (isinstance(error, ApiError) and self._can_go_without(name, error)):
                raise
            self._result.notes.append(f"The handlers got no {name.type}: {error}.")
            return None

    def _call(self, name: Name, call: Call) -> Copy:
        # The last claim's failure is raised once, with no call. If the provider asks again, a real call is made.
        failed = self._failures_of_last_claim.pop(name.key, None)
        if failed:
            raise ApiError(failed["error"], failed["status"])
        calls_before = len(self._api.calls)
        reply = self._calls.reply(name, self._api, call, self._failed_replies)
        error = reply.exception()
        if error:
            self._failed_replies.add(reply)
        made_it_here = len(self._api.calls) > calls_before
        if isinstance(error, ApiError) and made_it_here:
            # The record of this call is stored with the event if it is paused or released: see `_failed_calls_of`.
            self._api.calls[-1] |= {"resource": name.key, "error": str(error)}
        return reply.result()

    def _can_go_without(self, name: Name, error: ApiError) -> bool:
        """Whether the event goes on without this resource. It never goes without one that `_is_main`."""
        if self._is_main(name):
            return False
        if self._api.prefetch:
            return True
        retries = min(RETRIES_FOR_A_SIDE_RESOURCE, len(settings().retry_schedule))
        return error.status in LASTING_STATUSES and self._event.attempts >= retries

    def _is_main(self, name: Name) -> bool:
        """Whether this is the event's subject, or one that the provider says the event is no use without.

        For an event with no subject, the first resource that was asked for stands in for it.
        """
        subject = self._event.subject
        first_about_subject = next((each for each in self.asked if not subject or short(each.id) == subject), None)
        return name == first_about_subject or self._provider.is_main(self._event.type, name.type)

    # Running the provider's `fetch`

    def _ask_provider(self) -> None:
        try:
            payload = self._provider.payload(bytes(self._event.body))
            self._provider.fetch(self._event.type, payload, self)
            self._result.error = None
        except BaseException as error:  # This runs in a thread, where even sys.exit() would go unheard.
            self._result.error = error
        if self._room:
            self._room.close()
            self._room = None

    def _with_prerequisites(self, needs: Needs) -> Needs:
        """Add the types that the needed ones are reached through, as a company is reached through its profile."""
        prerequisites = set()
        for type in needs.types:
            via = self._provider.resource_types.get(type)
            while via and via not in prerequisites:
                prerequisites.add(via)
                via = self._provider.resource_types.get(via)
        return replace(needs, types=needs.types | prerequisites)

    def _may_have_skipped_a_prerequisite(self) -> bool:
        """Whether a needed resource may lie behind a call that was left out.

        That can happen only with a provider that has no `resource_types`, and so does not say what leads to what.
        """
        if self._provider.resource_types or self._needs == NOTHING or not self._has_skipped_a_call:
            return False
        if not self.source.prefetch:  # PREFETCH=0 forbids fetching what no handler has named.
            return False
        if self._result.error:  # Unless a call failed, the provider's code may have tripped over what was skipped.
            return not self._has_had_a_failed_call
        never_asked_for = self._needs.types - {name.type for name in self.asked}
        return bool(never_asked_for)


def _failed_calls_of(event: Row) -> dict[str, Json]:
    """Return the calls that failed before the event was paused or released, by the key of their resource.

    They belong to the same attempt, and so are not made again. Only the record of a failed call has a "resource".
    """
    return {call["resource"]: call for call in event.calls or [] if "resource" in call}
