// A live page fetches itself again and again, and changes in place only what differs in its
// [data-live] parts. So the reader's focus, scroll position and selected text stay as they are.

const TIMEOUT_MS = 15000;

// The same as `duration` in wording.py.
function duration(seconds) {
  for (const [unit, length] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds >= 2 * length) return `${Math.floor(seconds / length)} ${unit}`;
  }
  return `${Math.floor(Math.max(seconds, 0))} s`;
}

function patchAttributes(old, fresh) {
  // Whether a <details> is open is the reader's choice.
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
}

// Makes `old` like `fresh`. Children are matched by id or data-key, and otherwise in order.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = fresh.nodeValue;
    return;
  }
  patchAttributes(old, fresh);
  const key = (node) => `${node.nodeName} ${node.id || node.dataset?.key || ""}`;
  const unmatched = new Map();
  for (const child of old.childNodes) {
    if (!unmatched.get(key(child))?.push(child)) unmatched.set(key(child), [child]);
  }
  const children = [...fresh.childNodes].map((child) => {
    const match = unmatched.get(key(child))?.shift();
    if (match) patch(match, child);
    return match ?? child;
  });
  for (const child of [...unmatched.values()].flat()) child.remove();
  // Moving an element takes the focus from it, so the others move around the one that has it.
  const fixed = children.find((child) => child.contains(document.activeElement));
  let next = old.firstChild;
  for (const child of children) {
    if (child === next || child === fixed) next = child.nextSibling;
    else old.insertBefore(child, next);
  }
}

// Gives a part that has just been fetched the sort order and the pick that the reader has chosen.
function applyChoices(part) {
  addSortButtons(part);
  for (const heading of document.querySelectorAll("th[aria-sort]")) {
    const table = part.querySelector(`#${heading.closest("section").id} table.sortable`);
    const same = table?.rows[0].cells[heading.cellIndex];
    if (same) sortRows(same, heading.getAttribute("aria-sort"));
  }
  addPickButtons(part);
  if (part.id === "plan") showPicked(part);
}

async function fetchPage() {
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    // A proxy may answer with a page of its own.
    return response.ok && page.querySelector("[data-live]") ? page : null;
  } catch {
    return null;
  }
}

function code(page) {
  return page.querySelector("meta[http-equiv]").content + page.querySelector("#styles").textContent;
}

function showSilence(seconds) {
  document.querySelector("#offline span").textContent = duration(seconds);
  const age = document.querySelector("#age");
  if (age) age.textContent = duration(Number(age.dataset.seconds) + seconds);
}

async function keepUpdating(seconds) {
  const received = new Map();
  let heardAt = Date.now();
  for (;;) {
    await new Promise((wake) => setTimeout(wake, 1000 * seconds));
    const page = await fetchPage();
    document.querySelector("#offline").hidden = page !== null;
    document.body.classList.toggle("offline", page === null);
    if (!page) {
      received.delete("status");
      showSilence((Date.now() - heardAt) / 1000);
      continue;
    }
    // After an upgrade of the daemon, this script and these styles may not fit the new page.
    if (code(page) !== code(document)) return location.reload();
    heardAt = Date.now();
    document.title = page.title;
    for (const part of page.querySelectorAll("[data-live]")) {
      const html = part.innerHTML;
      if (received.get(part.id) === html) continue;
      received.set(part.id, html);
      applyChoices(part);
      patch(document.getElementById(part.id), part);
    }
    updatePicker(document);
  }
}

const refresh = document.querySelector('meta[name="refresh-seconds"]');
if (refresh) keepUpdating(Number(refresh.content));
