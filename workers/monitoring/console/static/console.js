// Keeps the page fresh without losing the reader's place, and copies commands.
const REFRESH_MS = 3000;

async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(15000) });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    const focused = identity(document.activeElement);
    patch(document.querySelector("main"), fresh.querySelector("main"));
    refocus(focused);
    patch(document.getElementById("clock"), fresh.getElementById("clock"));
    document.title = fresh.title;
    showStale(false);
  } catch {
    showStale(true);
  }
  setTimeout(refresh, REFRESH_MS);
}

// Changes only what differs, so the selection, the focus and what is being typed all stay.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.nodeName === "DETAILS") fresh.toggleAttribute("open", old.open); // as the reader left it
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);

  const unused = [...old.childNodes];
  const wanted = [...fresh.childNodes];
  const take = (test) => {
    const at = unused.findIndex(test);
    return at < 0 ? null : unused.splice(at, 1)[0];
  };
  const kept = wanted
    .map((node) => take((one) => one.isEqualNode(node)))
    .map((same, at) => same ?? take((one) => one.nodeName === wanted[at].nodeName && one.id === wanted[at].id));
  unused.forEach((node) => node.remove());
  let next = old.firstChild;
  wanted.forEach((node, at) => {
    const own = kept[at];
    if (own) patch(own, node);
    if (own && own.nodeType === Node.ELEMENT_NODE) {
      // To move an element would lose its focus, so what stands before it gives way.
      while (next && next !== own && next.nodeType !== Node.ELEMENT_NODE) {
        next = next.nextSibling;
        next?.previousSibling.remove();
      }
    }
    if (own && own === next) next = next.nextSibling;
    else old.insertBefore(own ?? node, next);
  });
}

// What a control does, which outlasts its place on the page.
function identity(control) {
  if (control.matches(".command button")) return control.previousElementSibling.textContent;
  return control.getAttribute("href") ?? control.getAttribute("name");
}

function refocus(wanted) {
  if (wanted === null || identity(document.activeElement) === wanted) return;
  const controls = [...document.querySelectorAll("main :is(a, button, input, select)")];
  controls.find((one) => identity(one) === wanted)?.focus({ preventScroll: true });
}

function showStale(stale) {
  document.getElementById("stale").hidden = !stale;
  document.body.classList.toggle("stale", stale);
}

document.addEventListener("click", async ({ target }) => {
  if (!target.matches(".command button")) return;
  const code = target.previousElementSibling;
  try {
    await navigator.clipboard.writeText(code.textContent);
    target.textContent = "Copied";
  } catch {
    getSelection().selectAllChildren(code); // the clipboard is closed to plain HTTP
    target.textContent = "Ctrl-C";
  }
});

setTimeout(refresh, REFRESH_MS);
