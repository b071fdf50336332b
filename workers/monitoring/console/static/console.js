// Keeps the page fresh without losing the reader's place, and copies commands.
const REFRESH_MS = 4000;

async function refresh() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(15000) });
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    const main = document.querySelector("main");
    const busy = String(getSelection()) || document.activeElement.matches("input");
    if (!busy && fresh.querySelector("main").innerHTML !== main.innerHTML) {
      const focused = document.activeElement.getAttribute("href");
      main.replaceWith(fresh.querySelector("main"));
      [...document.links].find((a) => a.getAttribute("href") === focused)?.focus({ preventScroll: true });
    }
    if (!busy) document.getElementById("clock").replaceWith(fresh.getElementById("clock"));
    document.title = fresh.title;
    showStale(false);
  } catch {
    showStale(true);
  }
  setTimeout(refresh, REFRESH_MS);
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
