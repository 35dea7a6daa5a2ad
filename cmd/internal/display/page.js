"use strict";

// Swaps in the parts of the page that changed, sparing one in which the reader has selected text.
function show(page) {
  const main = document.querySelector("main");
  const parts = [...page.querySelector("main").children];
  const selection = getSelection();
  parts.forEach((part, i) => {
    const old = main.children[i];
    if (!old) {
      main.append(part);
    } else if (!old.isEqualNode(part) && (selection.isCollapsed || !old.contains(selection.anchorNode))) {
      const { scrollTop = 0, scrollLeft = 0 } = old.querySelector(".scroll") ?? {};
      old.replaceWith(part);
      part.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
    }
  });
  [...main.children].slice(parts.length).forEach((part) => part.remove());
  document.title = page.title;
}

// Goes on after a run has ended too, as its server may be started again.
async function refresh() {
  const offline = document.getElementById("offline");
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(10000) });
    if (!response.ok) throw new Error(response.statusText);
    show(new DOMParser().parseFromString(await response.text(), "text/html"));
    offline.hidden = true;
  } catch {
    offline.hidden = document.querySelector(".is-done, .is-failed, .is-stopped") !== null;
  }
  setTimeout(refresh, document.hidden ? 10000 : 1000);
}

setTimeout(refresh, 1000);
