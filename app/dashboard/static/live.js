// Every page works without this. It keeps a page that is marked data-live up to date, and copies URLs.

async function refresh() {
  const old = document.querySelector("#content[data-live]");
  if (!old) return;
  if (!document.hidden) {
    const fresh = await load();
    document.getElementById("offline").hidden = Boolean(fresh);
    if (fresh && getSelection().isCollapsed && !old.matches(":active")) swap(old, fresh);
  }
  setTimeout(refresh, 2000);
}

async function load() {
  try {
    const reply = await fetch(location.origin + location.pathname + location.search);
    if (reply.redirected) location.reload(); // signed out
    if (!reply.ok && reply.status !== 404) return null;
    return new DOMParser().parseFromString(await reply.text(), "text/html").getElementById("content");
  } catch {
    return null;
  }
}

// Replace the content, keeping the keyboard's place and whatever was unfolded.
function swap(old, fresh) {
  const focusable = "a, button, summary, [tabindex]";
  const place = [...old.querySelectorAll(focusable)].indexOf(document.activeElement);
  for (const details of old.querySelectorAll("details[id]")) {
    fresh.querySelector(`#${details.id}`)?.toggleAttribute("open", details.open);
  }
  old.replaceWith(fresh);
  fresh.querySelectorAll(focusable)[place]?.focus({ preventScroll: true });
}

document.addEventListener("click", async ({ target }) => {
  if (!target.dataset.copy) return;
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(target.dataset.copy);
    target.textContent = "Copied";
  } else {
    getSelection().selectAllChildren(target.previousElementSibling); // plain http has no clipboard
  }
});

setTimeout(refresh, 1000);
