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

// Replace the content, keeping the keyboard's place, what was unfolded, and how far anything was scrolled.
function swap(old, fresh) {
  const twin = (element) => fresh.querySelectorAll(selector(element))[[...old.querySelectorAll(selector(element))].indexOf(element)];
  const scrolled = [...old.querySelectorAll("pre, .scroll")].map((box) => [twin(box), box.scrollLeft, box.scrollTop]);
  const focused = old.contains(document.activeElement) && twin(document.activeElement);
  const [left, top] = [scrollX, scrollY];
  for (const details of old.querySelectorAll("details[id]")) twin(details)?.toggleAttribute("open", details.open);
  old.replaceWith(fresh);
  for (const [box, ...position] of scrolled) box?.scrollTo(...position);
  if (focused) focused.focus({ preventScroll: true });
  scrollTo(left, top);
}

// By its id or link where it has one, since new rows may have come in above it.
function selector(element) {
  if (element.id) return `#${CSS.escape(element.id)}`;
  const within = element.closest("details[id]");
  const href = element.getAttribute("href");
  return `${within ? `#${CSS.escape(within.id)} ` : ""}${element.localName}${href ? `[href="${CSS.escape(href)}"]` : ""}`;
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
