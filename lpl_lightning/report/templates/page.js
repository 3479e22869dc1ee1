// Sorts and searches the class table, and enlarges pictures. It reads the page, and holds no data of its own.
"use strict";
const byId = (id) => document.getElementById(id);

const table = byId("classes");
const search = byId("search");
const more = byId("more");
const headers = [...table.tHead.rows[0].cells];
const firstRows = Number(table.dataset.first);
const collator = new Intl.Collator(undefined, { numeric: true });
const allRows = [...table.tBodies[0].rows];
const names = new Map(allRows.map((row) => [row, folded(row.cells[0].textContent)]));
let limit = firstRows;

function folded(text) {
  return text.normalize("NFKC").toLowerCase().replace(/[_\s]/g, " ").replace(/\p{Cf}/gu, "");
}

// Rows are only hidden, so that the style sheet can print them all.
function show() {
  const wanted = folded(search.value.trim());
  let found = 0;
  for (const row of [...table.tBodies[0].rows]) {
    const matches = names.get(row).includes(wanted);
    found += matches;
    row.hidden = !matches || found > limit;
  }
  more.hidden = found <= limit;
  const count = `${Math.min(found, limit).toLocaleString("en")} of ${found.toLocaleString("en")}`;
  byId("count").textContent = found ? count : "Nothing matches";
}

function sortBy(column) {
  const direction = headers[column].getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headers.forEach((header) => header.removeAttribute("aria-sort"));
  headers[column].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  const hasNames = column === 0 || (column === 2 && table.classList.contains("with-rivals"));
  const compare = hasNames ? collator.compare : (a, b) => number(a) - number(b);
  const keyed = allRows.map((row) => [row.cells[column].textContent.trim(), row]);
  // An empty cell comes last in both directions.
  keyed.sort(([a], [b]) => !a - !b || direction * compare(a, b) || 0);
  const body = document.createElement("tbody");
  keyed.forEach(([, row]) => body.append(row));
  table.tBodies[0].replaceWith(body);
  show();
  table.parentElement.scrollTop = 0;
  headers[column].scrollIntoView({ block: "nearest", inline: "nearest" });
}

function number(text) {
  return parseFloat(text.replaceAll(",", ""));
}

headers[1].setAttribute("aria-sort", "ascending");
headers.forEach((header, column) => header.addEventListener("click", () => sortBy(column)));
search.addEventListener("input", () => {
  limit = firstRows;
  show();
});
more.addEventListener("click", () => {
  const shownBefore = limit;
  limit *= 10;
  show();
  const firstNew = table.querySelectorAll("tbody tr:not([hidden])")[shownBefore];
  firstNew.tabIndex = -1;
  firstNew.focus();
});
// After Back, the browser puts the search text back without an input event, and only once the page is shown.
addEventListener("pageshow", () => setTimeout(show));
show();

const viewer = byId("viewer");
let current = null;

function enlarge(button) {
  current = button;
  const card = button.parentElement;
  byId("enlarged").replaceChildren(button.firstChild.cloneNode(), card.querySelector("figcaption").cloneNode(true));
  const examples = button.dataset.classes.split(" ").map((index) => byId(`class-${index}`));
  byId("beside").replaceChildren(...examples.filter(Boolean).map((template) => template.content.cloneNode(true)));
  byId("path").value = JSON.parse(button.dataset.path);
  byId("path").parentElement.hidden = !byId("path").value;
  byId("copy").textContent = "Copy path";
  if (!viewer.open) viewer.showModal();
}

function step(by) {
  const buttons = [...current.closest(".cards, section").querySelectorAll(".enlarge")];
  enlarge(buttons.at((buttons.indexOf(current) + by) % buttons.length));
}

async function copyPath() {
  try {
    await navigator.clipboard.writeText(JSON.parse(current.dataset.path));
    byId("copy").textContent = "Copied";
  } catch {
    byId("path").select();
    byId("copy").textContent = "Selected";
  }
}

document.querySelectorAll(".enlarge").forEach((button) => button.addEventListener("click", () => enlarge(button)));
byId("earlier").addEventListener("click", () => step(-1));
byId("later").addEventListener("click", () => step(1));
byId("close").addEventListener("click", () => viewer.close());
byId("copy").addEventListener("click", copyPath);
viewer.addEventListener("close", () => current.focus());
viewer.addEventListener("keydown", (event) => {
  const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (by) step(by);
});
