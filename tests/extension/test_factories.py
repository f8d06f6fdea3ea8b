"""However often an app factory runs, each app runs each of its handlers once."""

import functools

import pytest

from tests.support.handlers import event
from tests.support.hosts import add_receiver, bare_app, new_db, no_handlers, note, notes  # noqa: F401
from tests.support.providers import acme
from tests.support.servers import wait_for
from webhook_receiver import on, testing

db = new_db()


def register(text):
    on("acme")(lambda event: note(db, text))


def handlers_last(name):
    app = add_receiver(bare_app(db))
    register(name)
    return app


def handlers_before_the_receiver(name):
    app = bare_app(db)
    register(name)
    return add_receiver(app)


def handlers_before_the_app(name):
    register(name)
    app = bare_app(db)
    return add_receiver(app)


def handled(app):
    testing.deliver(app, acme, event())
    assert testing.work(app) == 1
    return notes(app)


@pytest.mark.parametrize("factory", [handlers_last, handlers_before_the_receiver, handlers_before_the_app])
def test_each_app_has_only_the_handlers_of_its_own_call(factory):
    first = factory("first")
    second = factory("second")
    third = factory("third")
    assert [handled(app) for app in (first, second, third)] == [["first"], ["second"], ["third"]]


def test_loops_helpers_and_stacked_decorators_all_run_in_order():
    def factory():
        app = bare_app(db)
        register("before")
        add_receiver(app)
        register("after")
        for text in "ab":
            register(text)

        @on("acme", "other")
        @on("acme", "*")
        @on("a*")
        def stacked(event):
            note(db, "stacked")

        return app

    assert [handled(factory()) for _ in range(2)] == [["before", "after", "a", "b", "stacked"]] * 2


def test_a_module_that_the_first_call_imports_serves_every_app(tmp_path, monkeypatch):
    (tmp_path / "imported_in_a_factory.py").write_text(f"from {__name__} import register\nregister('module')")
    monkeypatch.syspath_prepend(tmp_path)

    def factory():
        app = add_receiver(bare_app(db))
        __import__("imported_in_a_factory")
        register("factory")
        return app

    assert [handled(factory()) for _ in range(2)] == [["module", "factory"]] * 2


def test_what_is_registered_with_no_app_at_hand_serves_every_app():
    register("all")
    assert [handled(add_receiver(bare_app(db))) for _ in range(2)] == [["all"]] * 2


FACTORY = """
from tests.support import site

def make_an_app():
    site.create_app()

def init_app(app):
    @on("acme")
    def handle(event):
        record(event)
        if event.payload["in"] == "job":
            event.enqueue(make_an_app)
        else:
            make_an_app()
"""


def test_a_worker_whose_handlers_and_jobs_make_apps_handles_each_event_once(lite):
    lite.use_handlers(FACTORY)
    lite.start_worker(1)
    for place in ("job", "handler", "job"):
        lite.post(event(**{"in": place}))
        wait_for(lambda: not lite.pending())
    assert (len(lite.effects()), lite.count("events", "state = 'done'")) == (3, 5)


def test_a_factory_that_registers_only_on_its_first_call_serves_its_later_apps():
    register_once = functools.cache(register)

    def factory():
        app = add_receiver(bare_app(db))
        register_once("once")
        on("acme")(lambda event: note(db, "each time"))
        return app

    assert [handled(factory()) for _ in range(2)] == [["once", "each time"]] * 2
