"""`unsubscribe`, which works in the same way for every provider that has it."""

import pytest

from app.providers import ENABLED

KEPT, GONE = "https://kept.example.org", "https://gone.example.org"


@pytest.mark.parametrize("name", [name for name in ("chameleon", "comapi", "chariot", "amiqus") if name in ENABLED])
def test_unsubscribe_asks_and_removes_that_urls_subscriptions_alone(lite, name):
    def run(*words, **options):
        return lite.cli(name, *words, *(["--api-space", "s"] if name == "comapi" else []), **options)

    def urls():
        hooks = (hook for hook in lite.api.state.subscriptions[name] if hook.get("status") != "deleted")
        return {(hook.get("url") or hook["uid"]).partition("/webhooks")[0] for hook in hooks}

    for url in (KEPT, GONE, f"{GONE}.uk"):
        assert run("subscribe", url).stdout.count("Add: ") >= 1
    declined = run("unsubscribe", GONE, input="n")
    assert (declined.exit_code, len(urls())) == (1, 3) and f"{GONE}/webhooks/{name}" in declined.stdout
    assert run("unsubscribe", GONE, "--yes").exit_code == 0
    assert urls() == {KEPT, f"{GONE}.uk"}
    assert "Nothing is subscribed" in run("unsubscribe", GONE).stdout
