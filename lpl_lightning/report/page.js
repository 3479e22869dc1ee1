// Sorts and searches the class table. It reads the cells' text, and holds no data of its own.
"use strict";
const table = document.getElementById("classes");
const search = document.getElementById("search");
const more = document.getElementById("more");
const headers = [...table.tHead.rows[0].cells];
const firstRows = Number(table.dataset.first);
const collator = new Intl.Collator(undefined, { numeric: true });
const allRows = [...table.tBodies[0].rows].map((element) => ({ element, name: element.cells[0].textContent }));
let sorted = allRows;
let limit = firstRows;

function folded(text) {
  return text.normalize("NFKC").toLowerCase();
}

function show() {
  const wanted = folded(search.value.trim());
  const found = sorted.filter((row) => folded(row.name).includes(wanted));
  const shown = found.slice(0, limit).map((row) => row.element);
  const body = document.createElement("tbody");
  for (const element of shown) {
    element.hidden = false;
    body.append(element);
  }
  table.tBodies[0].replaceWith(body);
  more.hidden = found.length <= limit;
  const count = `${shown.length.toLocaleString("en")} of ${found.length.toLocaleString("en")}`;
  document.getElementById("count").textContent = found.length ? count : "No class matches";
}

function byNumber(column, direction) {
  const keyed = allRows.map((row) => [parseFloat(row.element.cells[column].textContent.replaceAll(",", "")), row]);
  // An empty cell comes last in both directions.
  keyed.sort(([a], [b]) => Number.isNaN(a) - Number.isNaN(b) || direction * (a - b) || 0);
  return keyed.map(([, row]) => row);
}

function sortBy(column) {
  const direction = headers[column].getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headers.forEach((header) => header.removeAttribute("aria-sort"));
  headers[column].setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  if (column === 0) {
    sorted = [...allRows].sort((a, b) => direction * collator.compare(a.name, b.name));
  } else {
    sorted = byNumber(column, direction);
  }
  show();
}

headers[1].setAttribute("aria-sort", "descending");
headers.forEach((header, column) => header.addEventListener("click", () => sortBy(column)));
search.addEventListener("input", () => {
  limit = firstRows;
  show();
});
more.addEventListener("click", () => {
  limit *= 10;
  show();
});
show();
