"use strict";
// Names of files and classes only ever reach the page as text nodes.

const FEWEST_ROWS = 2;
const BESIDE_A_PICTURE = 50; // the least height of a cell's heading, caption and gap, in pixels
const TIME_TO_SEE_A_PAGE = 700; // in milliseconds. An Accept before then belongs to the page before
const FLAT_GAIN = 1; // in points
const token = new URLSearchParams(location.search).get("token");
const $ = (id) => document.getElementById(id);

let state = null; // the server's counts and classes
let cards = []; // in the order shown
let cursor = 0;
let selected = new Set([0]);
let queue = Promise.resolve();
let typedAhead = null; // what is typed after L, while the list of classes waits for an earlier action
let swappedAt = -Infinity; // when a page last took the place of one that the user was looking at
let embeddedAtLoad = 0;

// Talking to the server

function address(path, values = {}) {
  return `${path}?${new URLSearchParams({ ...values, token })}`;
}

async function request(url, options) {
  const response = await fetch(url, options).catch(() => null);
  if (!response || response.status === 403) {
    throw new Error("lpl label has stopped. Start it again, and open the address that it prints.");
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const get = (path, values) => request(address(path, values));
const post = (path, body) =>
  request(address(path), { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) });

/** Runs actions one after the other, so that a quick typist's keys are neither lost nor reordered. */
function act(action) {
  queue = queue.then(action).catch((error) => say(error.message, true));
}

// Small helpers

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function picture(image) {
  return element("img", { className: "picture", src: address("image", { name: image }), alt: image, loading: "lazy" });
}

function bar(share) {
  const filled = element("i");
  filled.style.width = `${100 * share}%`;
  return element("span", { className: "bar" }, filled);
}

function say(text, failed = false) {
  $("message").textContent = text;
  $("message").className = failed ? "failed" : "";
}

const number = (value) => value.toLocaleString("en");
const counted = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;
const named = (labels) => labels.join(", ") || "None of the labels";
const breakable = (name) => name.split(/(?<=_)/).flatMap((part) => [part, element("wbr")]);
const place = () => ({ view: "next", ...Object.fromEntries(new URLSearchParams(location.hash.slice(1))) });
const link = (values) => `#${new URLSearchParams(values)}`;
const chosenCards = () => cards.filter((_, index) => selected.has(index));
const openCards = () => cards.filter((card) => !card.labels && !card.skipped);

// The grid

function hint() {
  const { view, of, start } = place();
  if (view === "next" && !cards.length) return "Every image is labelled or skipped.";
  if (!cards.length) return view === "check" ? "No label looks doubtful." : start ? "There are no more." : "There are no such images.";
  if (view === "check") return "The model doubts these labels. Correct the wrong ones, then keep the rest.";
  if (view === "class") return `The images labelled “${of}”, the latest first.`;
  if (view === "similar") return `Unlabelled images like the first one, ${of}.`;
  if (view === "words") return `The unlabelled images that best fit “${of}”.`;
  if (view === "skipped") return "These images are not suggested again, but you can label them here.";
  const keys = state.by ? `Each picture stands for its whole ${state.by}.` : "Shift or Ctrl selects several.";
  if (state.modelClasses.length && !cards.some((card) => card.proposed)) return "The model is still looking at these images.";
  if (!cards.some((card) => card.proposed)) return `Press L to name an image's class. Proposals start at two classes. ${keys}`;
  return `Each image is under its proposed class. Correct or skip the wrong ones, then accept the rest. ${keys}`;
}

function columnWidths() {
  return getComputedStyle($("grid")).gridTemplateColumns.split(" ").map(parseFloat);
}

function pageSize() {
  const widths = columnWidths();
  const rows = Math.floor((innerHeight - $("grid").offsetTop) / (widths[0] + BESIDE_A_PICTURE));
  return widths.length * Math.max(rows, FEWEST_ROWS);
}

/** Long names can push a row out of the window, where Enter would accept it unseen. */
function dropHiddenCards() {
  const fewest = FEWEST_ROWS * columnWidths().length;
  cards = cards.filter((card, index) => index < fewest || card.figure.getBoundingClientRect().bottom <= innerHeight);
  $("grid").replaceChildren(...cards.map((card) => card.figure.parentElement));
  paint();
}

async function loadCards() {
  $("grid").ariaBusy = "true";
  cards = [];
  embeddedAtLoad = state.embedded;
  let hasFailed = true;
  try {
    const groups = new Map();
    for (const card of await get("cards", { ...place(), count: pageSize() })) {
      const labels = card.labels ?? card.proposed;
      card.heading = labels ? named(labels) : "No proposal";
      groups.set(card.heading, [...(groups.get(card.heading) ?? []), card]);
    }
    cards = [...groups.values()].flat();
    hasFailed = false;
  } finally {
    $("grid").replaceChildren(...cards.map(cell));
    $("grid").ariaBusy = "false";
    $("hint").textContent = hasFailed ? "The images could not be loaded." : hint();
    for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = String(tab.dataset.view === place().view);
    scrollTo(0, 0);
    $("grid").focus({ preventScroll: true });
    moveTo(0);
    dropHiddenCards();
  }
}

function cell(card, index) {
  card.figure = element("figure", { role: "option", title: card.image }, picture(card.image), element("figcaption"));
  card.figure.onclick = (event) => moveTo(index, event);
  card.figure.ondblclick = commands.label;
  const heading = element("h2", { title: `${card.heading}: click to select all` }, element("span", {}, ...breakable(card.heading)));
  heading.onclick = () => selectWhere((other) => other.heading === card.heading);
  const made = element("div", { className: "cell" }, heading, card.figure);
  made.classList.toggle("continued", cards[index - 1]?.heading === card.heading);
  made.classList.toggle("unproposed", !card.labels && !card.proposed);
  return made;
}

function paint() {
  cards.forEach((card, index) => {
    const isSaved = card.changed && card.labels;
    card.figure.ariaSelected = String(selected.has(index));
    card.figure.className = isSaved ? "saved" : card.skipped ? "skipped" : "";
    const caption = card.figure.lastChild;
    caption.title = isSaved ? `✓ ${named(card.labels)}` : card.skipped ? "Skipped" : card.reason;
    caption.replaceChildren(...breakable(caption.title));
    card.figure.previousSibling.classList.toggle("corrected", Boolean(isSaved) && named(card.labels) !== card.heading);
  });
  $("accept").firstChild.textContent = acceptText();
  for (const id of ["accept", "label", "similar", "enlarge"]) $(id).disabled = !cards.length;
  $("skip").disabled = !chosenCards().some((card) => !card.labels);
  $("undo").disabled = !state.canUndo;
  $("rename").hidden = place().view !== "class";
  if ($("large").open) enlarge();
}

function acceptText() {
  const proposals = openCards().filter((card) => card.proposed).length;
  if (place().view === "check") return "Keep these labels";
  if (proposals) return `Accept ${counted(proposals, "proposal")}`;
  return wouldComeAgain() ? "Skip this page" : "Next page";
}

function wouldComeAgain() {
  const isUntouched = !cards.some((card) => card.changed || card.proposed);
  return isUntouched && openCards().length > 0 && place().view !== "skipped";
}

function moveTo(index, keys = {}) {
  const previous = cursor;
  cursor = Math.max(0, Math.min(index, cards.length - 1));
  if (keys.shiftKey) {
    for (let at = Math.min(previous, cursor); at <= Math.max(previous, cursor); at++) selected.add(at);
  } else if (keys.ctrlKey || keys.metaKey) {
    if (!selected.delete(cursor)) selected.add(cursor);
  } else {
    selected = new Set([cursor]);
  }
  cards[cursor]?.figure.scrollIntoView({ block: "nearest" });
  paint();
}

function selectWhere(test) {
  selected = new Set([...cards.keys()].filter((index) => test(cards[index])));
  cursor = Math.max(0, ...selected);
  paint();
}

function enlarge() {
  const card = cards[cursor];
  if (!card) return;
  Object.assign($("large").firstChild, { src: address("image", { name: card.image, large: 1 }), alt: card.image });
  const labels = card.labels ? `labelled ${named(card.labels)}` : card.proposed && `proposed: ${named(card.proposed)}`;
  $("large").lastChild.textContent = [card.image, labels].filter(Boolean).join(" · ");
  if (!$("large").open) $("large").showModal();
}

// Actions. Each is shown as done only when the server has answered, which it does after writing.

function show(changes) {
  for (const [image, before, after] of changes) {
    const card = cards.find((each) => each.image === image);
    if (card) Object.assign(card, { labels: after, changed: true, skipped: !before && !after });
  }
}

/** Shows the server's answer to an action. What another tab or program did first comes before the message. */
function report({ made, conflicts }, message) {
  show([...made, ...conflicts]);
  const others = `Left ${counted(conflicts.length, "image")} as labelled or skipped meanwhile in another tab or program.`;
  say(conflicts.length ? `${message} ${others}` : message, conflicts.length > 0);
  refresh();
}

/** Sends one action: changes, each [image, labels as shown, new labels], and cards to skip. */
async function save(changes, { skip = [], proposed = false } = {}) {
  const answer = await post("labels", { changes, skip: skip.map((card) => card.image), proposed });
  for (const card of skip) card.skipped = true;
  const saved = answer.made.length ? `Saved the labels of ${counted(answer.made.length, "image")}.` : "";
  const skipped = `${place().view === "check" ? "Kept" : "Skipped"} ${counted(skip.length, state.by ?? "image")}.`;
  report(answer, skip.length ? skipped : saved);
}

async function acceptPage() {
  const { view, start = 0 } = place();
  const proposals = openCards().filter((card) => card.proposed);
  const skip = view === "check" ? cards : wouldComeAgain() ? openCards() : [];
  await save(proposals.map((card) => [card.image, null, card.proposed]), { skip, proposed: true });
  if (view === "class" || view === "skipped") {
    const stay = cards.filter((card) => (view === "class" ? card.labels?.includes(place().of) : !card.labels));
    history.pushState(null, "", link({ ...place(), start: Number(start) + stay.length }));
  }
  await swapPage();
}

async function swapPage() {
  await loadCards();
  swappedAt = performance.now();
}

async function skipSelection() {
  await save([], { skip: chosenCards().filter((card) => !card.labels && !card.skipped) });
  moveTo(cursor + 1);
}

function undone({ made, skipped, renamed: [old, name] }) {
  if (old) return `Undid the change of “${old}” to “${name}”, for ${counted(made.length, "image")}.`;
  if (skipped.length) return `Undid the skip of ${counted(skipped.length, "image")}.`;
  const what = made.length === 1 ? `“${named(made[0][1] ?? ["not labelled"])}” for ${made[0][0]}` : `the labels of ${counted(made.length, "image")}`;
  return `Undid ${what}.`;
}

async function undo() {
  const answer = await post("undo", {});
  report(answer, undone(answer));
  const [old, name] = answer.renamed;
  if (old && place().of === name) history.replaceState(null, "", link({ view: "class", of: old }));
  const images = [...answer.skipped, ...answer.made.map(([image]) => image)];
  const undoneCards = cards.filter((card) => images.includes(card.image));
  if (old || !undoneCards.length || (!state.by && undoneCards.length < images.length)) return loadCards();
  for (const card of undoneCards) card.skipped = false;
  moveTo(cards.indexOf(undoneCards[0]));
}

async function labelSelection() {
  const typed = typedAhead ?? "";
  typedAhead = null;
  const some = chosenCards();
  if (!some.length) return;
  const shown = (card) => card.labels ?? card.proposed ?? [];
  const common = shown(some[0]).filter((name) => some.every((card) => shown(card).includes(name)));
  const labels = await pick({
    title: some.length === 1 ? `Label ${some[0].image}` : `Label ${some.length} images`,
    images: some.map((card) => card.image),
    typed,
    first: some[0].likely,
    chosen: state.multiLabel ? common : null,
    canClear: some.some((card) => card.labels),
  });
  if (labels === undefined) return;
  // Labels that only some of the images have were not on show, so they stay. Such proposals are dropped.
  const kept = (card) => (state.multiLabel ? (card.labels ?? []).filter((name) => !common.includes(name)) : []);
  await save(some.map((card) => [card.image, card.labels, labels && [...labels, ...kept(card)]]));
  moveTo(cursor + 1);
}

async function renameClass() {
  const old = place().of;
  const labels = await pick({ title: `Rename “${old}”, or choose the class to merge it into`, without: old });
  if (!labels) return;
  const isMerge = state.classes.some((each) => each.name === labels[0]);
  if (isMerge && !confirm(`Merge “${old}” into “${labels[0]}”? All its images get that label. Undo parts them again.`)) return;
  await post("rename", { old, new: labels[0] });
  say(isMerge ? `Merged “${old}” into “${labels[0]}”.` : `Renamed “${old}” to “${labels[0]}”.`);
  location.hash = link({ view: "class", of: labels[0] });
  refresh();
}

async function settleOverwritten(restore) {
  await post("overwritten", { restore });
  refresh();
  await loadCards();
}

// The list of classes to choose from

/** Resolves to the chosen names, to null for "no label yet", or to undefined. With `chosen`, several are collected. */
async function pick({ title, images = [], typed = "", first = [], chosen = null, canClear = false, without = null }) {
  const rank = (each) => (first.includes(each.name) ? first.indexOf(each.name) : first.length);
  let options = [];
  let active = 0;
  let result;

  function finish(labels) {
    result = labels;
    $("picker").close();
  }

  function toggle(name) {
    if (!chosen) return finish([name]);
    chosen = chosen.includes(name) ? chosen.filter((each) => each !== name) : [...chosen, name];
    $("query").value = "";
    list();
  }

  function list() {
    const text = $("query").value.trim();
    const query = text.toLowerCase();
    const fit = ({ name }) => (name.toLowerCase() === query ? 0 : name.toLowerCase().startsWith(query) ? 1 : 2);
    const unused = state.modelClasses.filter((name) => !state.classes.some((each) => each.name === name));
    const found = [...state.classes, ...unused.map((name) => ({ name, count: 0 }))]
      .filter(({ name }) => name !== without && query.split(/\s+/).every((word) => name.toLowerCase().includes(word)))
      .sort((a, b) => fit(a) - fit(b) || rank(a) - rank(b) || a.name.localeCompare(b.name));
    options = found.map(({ name, count, example }) => {
      return { name, text: chosen?.includes(name) ? `✓ ${name}` : name, note: number(count), example, run: () => toggle(name) };
    });
    if (text && !found.some(({ name }) => name.toLowerCase() === query)) {
      options.unshift({ text: `${without ? "Rename to" : "New class"} “${text}”`, run: () => toggle(text) });
    }
    if (!text && chosen && (chosen.length || found.length)) {
      options.unshift({ text: `Save: ${named(chosen)}`, run: () => finish(chosen) });
    }
    if (!text && canClear) options.push({ text: "Mark as not labelled", run: () => finish(null) });
    $("options").replaceChildren(...options.map(optionRow));
    $("chosen").replaceChildren(...(chosen ?? []).map((name) => element("button", { onclick: () => toggle(name) }, `${name} ×`)));
    $("query").focus();
    activate(without && !text ? -1 : 0); // no class is merged into unasked
  }

  function activate(index) {
    active = index;
    [...$("options").children].forEach((row, at) => (row.ariaSelected = String(at === active)));
    $("options").children[active]?.scrollIntoView({ block: "nearest" });
  }

  $("picker-title").textContent = title;
  $("picker-images").replaceChildren(...images.slice(0, 6).map(picture));
  $("query").value = typed;
  $("query").oninput = list;
  $("query").onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const completion = event.key === "Tab" && !event.shiftKey && (options[active]?.name ?? options[1]?.name);
    if (event.isComposing || (!step && event.key !== "Enter" && (!completion || completion === $("query").value))) return;
    event.preventDefault();
    event.stopPropagation();
    if (step) activate((active + step + options.length) % options.length || 0);
    else if (!completion) options[active]?.run();
    else {
      $("query").value = completion;
      list();
    }
  };
  $("picker").showModal();
  list();
  await new Promise((resolve) => $("picker").addEventListener("close", resolve, { once: true }));
  $("grid").focus({ preventScroll: true });
  return result;
}

function optionRow({ text, note = "", example, run }) {
  const parts = [element("span", {}, text), element("small", {}, note)];
  return element("div", { role: "option", onclick: run }, ...(example ? [picture(example)] : []), ...parts);
}

// The side panel

let latestRefresh = 0;
let refreshTimer = 0;

async function refresh() {
  const turn = ++latestRefresh;
  clearTimeout(refreshTimer);
  try {
    const answer = await get("state");
    if (turn !== latestRefresh) return;
    state = answer;
    showState();
    act(fetchProposals);
    await new Promise((resolve) => setTimeout(resolve, 400)); // the next page goes first
    if (turn !== latestRefresh) return;
    showScore(await get("score"));
    if (turn === latestRefresh && state.embedding) refreshTimer = setTimeout(refresh, 3000);
  } catch (error) {
    say(error.message, true);
  }
}

/** A page that was loaded before its images had been looked at is loaded again, unless the user has begun on it. */
async function fetchProposals() {
  const isWaiting = place().view === "next" && !cards.some((card) => card.proposed || card.changed || card.skipped);
  const canPropose = state.classes.length > 1 || state.modelClasses.length > 0;
  if (isWaiting && canPropose && state.embedded > embeddedAtLoad) await swapPage();
}

function showState() {
  $("undo").disabled = !state.canUndo;
  $("next-command").textContent = state.labelled ? state.nextCommand : "";
  $("score-tile").hidden = state.modelClasses.length > 0;
  document.title = `Label ${state.folder}`;
  $("folder").textContent = state.folder;
  $("words").hidden = !state.hasWords;
  $("num-skipped").textContent = state.skipped || "";
  $("num-labelled").textContent = number(state.labelled);
  $("num-images").textContent = `of ${counted(state.images, "image")}`;
  $("table").textContent = `Every change is saved to ${state.table}.`;
  $("embedding").hidden = !state.embedding;
  $("embedding").replaceChildren(`Looked at ${number(state.embedded)} so far`, bar(state.embedded / state.images));
  $("problem").hidden = !state.problem;
  $("problem").textContent = state.problem;
  $("overwritten").hidden = !state.overwritten;
  $("overwritten").firstElementChild.textContent =
    `Another program has changed or removed ${counted(state.overwritten, "label")} that you gave here.`;
  const rows = state.classes.map(({ name, count }) => {
    const parts = [element("span", {}, ...breakable(name)), element("span", {}, number(count)), bar(count / state.classes[0].count)];
    return element("a", { href: link({ view: "class", of: name }), title: "Show, rename or merge" }, ...parts);
  });
  $("class-list").replaceChildren(...rows);
  $("num-classes").textContent = rows.length ? counted(rows.length, "class", "classes") : "No classes yet";
}

function advice(curve) {
  const next = state.labelled ? " Then press Ctrl+C in the terminal, and train:" : "";
  if (state.labelled + state.skipped >= state.images) return `No image is left.${next.replace("Then", "Now")}`;
  if (state.modelClasses.length) return `The most doubtful come first. Stop when a page or two need no correction.${next}`;
  const isFlat = curve.length > 0 && curve.at(-1)[1] - curve.at(-2)[1] < FLAT_GAIN;
  if (isFlat) return `The score has levelled off. Stop once no new classes appear.${next}`;
  return `Go on until the score levels off and no new classes appear.${next}`;
}

function showScore({ curve, doubtful, scoredClasses }) {
  $("advice").textContent = advice(curve);
  $("num-doubtful").textContent = doubtful || "";
  $("metric").textContent = `Cross-validated ${state.multiLabel ? "mAP" : "balanced accuracy"}`;
  $("score").textContent = curve.length ? `${curve.at(-1)[1].toFixed(0)}%` : "–";
  $("curve").replaceChildren(...curveShapes(curve));
  if (!curve.length) {
    $("trend").textContent = "Shown from 20 labels, once two classes have two images each.";
    return;
  }
  const [[fewer, earlier], [all, now]] = curve.slice(-2);
  const gain = `${now >= earlier ? "added" : "cost"} ${Math.abs(now - earlier).toFixed(1)} points`;
  $("trend").textContent =
    `The last ${counted(all - fewer, "label")} ${gain}, averaged over ${scoredClasses} classes.`;
}

function curveShapes(curve) {
  if (!curve.length) return [];
  function shape(tag, attributes, text = "") {
    const made = document.createElementNS($("curve").namespaceURI, tag);
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    made.textContent = text;
    return made;
  }
  const scores = curve.map(([, score]) => score);
  const low = Math.min(...scores);
  const span = Math.max(Math.max(...scores) - low, 10);
  const points = scores.map((score, at) => [20 + (200 * at) / (curve.length - 1), 54 - (38 * (score - low)) / span]);
  const marks = points.flatMap(([x, y], at) => [
    shape("circle", { cx: x, cy: y, r: 3 }),
    shape("text", { x, y: y - 6 }, `${scores[at].toFixed(0)}%`),
    shape("text", { x, y: 71 }, number(curve[at][0])),
  ]);
  return [shape("polyline", { points: points.join(" ") }), ...marks];
}

// Keys and buttons

const commands = {
  accept() {
    const seen = cards; // a second press must not accept a page that was not yet on show
    if (performance.now() - swappedAt < TIME_TO_SEE_A_PAGE) say("This is a new page. Look at it, then accept it.");
    else if (seen.length) act(() => cards === seen && acceptPage());
  },
  label() {
    typedAhead = "";
    act(labelSelection);
  },
  skip: () => act(skipSelection),
  similar: () => cards[cursor] && (location.hash = link({ view: "similar", of: cards[cursor].image })),
  enlarge: () => ($("large").open ? $("large").close() : enlarge()),
  undo: () => act(undo),
  rename: () => act(renameClass),
  restore: () => act(() => settleOverwritten(true)),
  "keep-table": () => act(() => settleOverwritten(false)),
};
const commandOfKey = { enter: "accept", l: "label", s: "skip", m: "similar", " ": "enlarge", z: "undo" };

for (const [id, command] of Object.entries(commands)) {
  $(id).onclick = () => {
    $("grid").focus({ preventScroll: true });
    command();
  };
}

document.addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  const pressesControl = event.target.closest("button, a") && (key === "enter" || key === " ");
  if ($("picker").open || event.target.closest("input") || pressesControl || event.altKey) return;
  const columns = columnWidths().length;
  const step = { arrowleft: -1, arrowright: 1, arrowup: -columns, arrowdown: columns }[key];
  const withControl = event.ctrlKey || event.metaKey;
  if (typedAhead !== null) typedAhead += event.key.length === 1 && !event.repeat ? event.key : "";
  else if (step) act(() => moveTo(cursor + step, { shiftKey: event.shiftKey }));
  else if (withControl && key === "a") selectWhere(() => true);
  else if (!commandOfKey[key] || (withControl && key !== "z")) return;
  else if (key === "enter" && $("large").open) $("large").close();
  else if (!event.repeat) commands[commandOfKey[key]]();
  event.preventDefault();
});

$("cancel").onclick = () => $("picker").close();
$("picker").onmousedown = ({ clientX: x, clientY: y }) => {
  const { left, right, top, bottom } = $("picker").getBoundingClientRect();
  if (x < left || x > right || y < top || y > bottom) $("picker").close();
};
$("large").onclick = () => $("large").close();
$("words").onsubmit = (event) => {
  event.preventDefault();
  location.hash = link({ view: "words", of: $("words").firstElementChild.value });
};
addEventListener("hashchange", () => act(loadCards));
addEventListener("focus", refresh);
act(async () => {
  state = await get("state");
  refresh();
  await loadCards();
});
