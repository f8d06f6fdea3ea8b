// Keeps a page that is marked data-live up to date, and copies URLs. Every page works without this script.

const REFRESH_MS = 2000;

async function refresh() {
  const old = document.querySelector("#content[data-live]");
  if (!old) return;
  if (!document.hidden) {
    const fresh = await load();
    document.getElementById("offline").hidden = Boolean(fresh);
    // Replacing the content would undo a selection, or a click that is under way.
    const inUse = !getSelection().isCollapsed || old.matches(":active");
    if (fresh && !inUse) swap(old, fresh);
  }
  setTimeout(refresh, REFRESH_MS);
}

// Fetch this page again. Return its content, or null if the receiver does not answer.
async function load() {
  try {
    const reply = await fetch(location.origin + location.pathname + location.search);
    if (reply.redirected) location.reload(); // The session has ended, so show the sign-in form.
    if (!reply.ok && reply.status !== 404) return null;
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    return page.getElementById("content");
  } catch {
    return null;
  }
}

// Replace the content. Keep the focus, what was typed, what was unfolded, and how far anything was scrolled.
function swap(old, fresh) {
  // Find the element of the fresh content that stands for one of the old.
  function twin(element) {
    const selector = selectorOf(element);
    const place = [...old.querySelectorAll(selector)].indexOf(element);
    return fresh.querySelectorAll(selector)[place];
  }

  for (const details of old.querySelectorAll("details[id]")) {
    twin(details)?.toggleAttribute("open", details.open);
  }
  const fields = [...old.querySelectorAll("input[type=search]")].map((field) => [twin(field), field]);
  const boxes = [...old.querySelectorAll("pre, .scroll")].map((box) => [twin(box), box.scrollLeft, box.scrollTop]);
  const focused = old.contains(document.activeElement) ? twin(document.activeElement) : null;
  const pageScroll = { left: scrollX, top: scrollY };

  old.replaceWith(fresh);

  for (const [field, typed] of fields) {
    if (!field) continue;
    field.value = typed.value;
    field.setSelectionRange(typed.selectionStart, typed.selectionEnd);
  }
  for (const [box, left, top] of boxes) box?.scrollTo(left, top);
  focused?.focus({ preventScroll: true });
  scrollTo(pageScroll);
}

// Describe an element by its id or its link where it has one, since new rows may have come in above it.
function selectorOf(element) {
  if (element.id) return `#${CSS.escape(element.id)}`;
  let selector = element.localName;
  const href = element.getAttribute("href");
  if (href) selector += `[href="${CSS.escape(href)}"]`;
  const details = element.closest("details[id]");
  if (details) selector = `#${CSS.escape(details.id)} ${selector}`;
  return selector;
}

document.addEventListener("click", async ({ target }) => {
  if (!target.dataset.copy) return;
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(target.dataset.copy);
    target.textContent = "Copied";
  } else {
    // A page on plain http has no clipboard, so select the URL for the user to copy.
    getSelection().selectAllChildren(target.previousElementSibling);
  }
});

setTimeout(refresh, 1000);
