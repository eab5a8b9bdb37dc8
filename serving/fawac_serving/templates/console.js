// Updates the console's pages in place, and says when that fails. Every form works without it.
"use strict";

const REFRESH_MS = 2000;
const ANSWER_MS = 4000;
const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const NAME_KEY = "fawac-operator";

// Makes `old` like `next`, and keeps every node that can stay: with it stay the focus and any typing.
function update(old, next) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== next.nodeValue) old.nodeValue = next.nodeValue;
    return;
  }
  if (old.dataset.version) return;

  for (const name of new Set([...old.getAttributeNames(), ...next.getAttributeNames()])) {
    const value = next.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
  updateChildren(old, next);
}

function keyOf(node) {
  return [node.nodeName, node.getAttribute?.("id"), node.dataset?.key, node.dataset?.version].join(" ");
}

function updateChildren(old, next) {
  const unused = new Map();
  for (const child of old.childNodes) {
    if (!unused.has(keyOf(child))) unused.set(keyOf(child), []);
    unused.get(keyOf(child)).push(child);
  }
  const wanted = [...next.childNodes].map((child) => {
    const kept = unused.get(keyOf(child))?.shift();
    if (kept) update(kept, child);
    return kept ?? child;
  });
  for (const child of [...unused.values()].flat()) child.remove();
  wanted.forEach((child, at) => {
    if (old.childNodes[at] !== child) old.insertBefore(child, old.childNodes[at] ?? null);
  });
}

let freshAt = new Date();

function showProblem(problem) {
  if (!problem) freshAt = new Date();
  const since = CLOCK.format(freshAt);
  const text = problem && `${problem} This page has been stale since ${since}.`;
  const banner = document.getElementById("outage");
  if (banner.textContent !== text) banner.textContent = text; // Or a screen reader would repeat it.
  document.body.classList.toggle("stale", Boolean(problem));
  document.getElementById("freshness").textContent = problem ? "Not updating" : `Updated ${since}`;
}

function show(page) {
  const focused = document.activeElement;
  showLocalTimes(page);
  update(document.querySelector("main"), page.querySelector("main"));
  if (focused.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
  document.title = page.title;
  prepareForms();
  if (typeof startTimeline === "function") startTimeline();
}

// Returns what keeps the page from being up to date, or "".
async function fetchAndShow() {
  const options = { headers: { "Fawac-Refresh": "1" }, signal: AbortSignal.timeout(ANSWER_MS) };
  let response, text;
  try {
    // Not the address as it was opened, which may hold a password that fetch would refuse.
    response = await fetch(location.origin + location.pathname + location.search, options);
    text = await response.text();
  } catch {
    return "The server is gone, or does not answer.";
  }
  const page = new DOMParser().parseFromString(text, "text/html");
  const problem = page.querySelector("main")?.dataset.problem;
  if (!response.ok || problem === undefined) return problem || `The server answered ${response.status}.`;
  show(page);
  return problem;
}

async function keepRefreshing() {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    showProblem(await fetchAndShow().catch(() => "The page could not be updated."));
  }
}

// The address holds times in UTC, and the reader sees and types their own.
function prepareTimeInput(input) {
  if (input.defaultValue) {
    const moment = new Date(`${input.defaultValue}Z`);
    input.value = new Date(moment - 60_000 * moment.getTimezoneOffset()).toISOString().slice(0, 16);
  }
  input.form.addEventListener("formdata", ({ formData }) => {
    if (input.value) formData.set(input.name, `${new Date(input.value).toISOString().slice(0, 16)}Z`);
  });
}

function prepareForms() {
  for (const zone of document.querySelectorAll(".zone")) zone.textContent = "your time";
  for (const input of document.querySelectorAll("input")) {
    if (input.isPrepared) continue;
    input.isPrepared = true;
    if (input.type === "datetime-local") prepareTimeInput(input);
    if (input.name === "operator") {
      input.value ||= localStorage.getItem(NAME_KEY) ?? "";
      input.addEventListener("change", () => localStorage.setItem(NAME_KEY, input.value));
    }
  }
}

// Leaves empty filters out of the address.
document.addEventListener("formdata", ({ formData }) => {
  for (const [name, value] of [...formData]) if (value === "") formData.delete(name);
});

if ("live" in document.body.dataset) {
  showProblem(document.querySelector("main").dataset.problem);
  keepRefreshing();
}
prepareForms();
