// Everything that came from a user goes into the page as a text node, never as markup.
"use strict";

function make(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== false && value != null) node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child != null && child !== false));
  return node;
}

const button = (text, click, attributes = {}) => make("button", { type: "button", click, ...attributes }, text);
const faint = (...text) => make("p", { class: "faint" }, ...text);
const section = (title, ...content) => make("section", { "aria-label": title }, make("h2", {}, title), ...content);

function table(heads, rows) {
  const line = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));
  return make("table", {}, make("thead", {}, line("th", heads)), make("tbody", {}, ...rows.map((cells) => line("td", cells))));
}

function choice(label, options, change) {
  const select = make("select", { change: () => change(select.selectedIndex) },
    ...options.map((text) => make("option", {}, text)));
  return Object.assign(make("label", { class: "inline" }, label, select), { select });
}

function short(number) {
  if (!Number.isFinite(number)) return "missing";
  const size = Math.abs(number);
  return size && (size < 1e-3 || size >= 1e7) ? number.toExponential(2) : String(+number.toPrecision(5));
}

const counted = (count, noun) => `${count ? count.toLocaleString("en") : "No"} ${noun}${count === 1 ? "" : "s"}`;

function duration(seconds) {
  const whole = Math.max(Math.round(seconds), 0);
  if (whole < 60) return `${seconds < 10 ? Math.max(seconds, 0).toFixed(1) : whole} s`;
  return whole < 3600 ? `${Math.floor(whole / 60)} min ${whole % 60} s` : `${Math.floor(whole / 3600)} h ${Math.floor(whole / 60) % 60} min`;
}

function unpack(packed) {
  if (!packed) return null;
  const bytes = Uint8Array.from(atob(packed.bytes), (letter) => letter.charCodeAt(0));
  return new (packed.size === 8 ? Float64Array : Float32Array)(bytes.buffer);
}

function quantiles(values, ...shares) {
  const sorted = Float64Array.from(values).filter(Number.isFinite).sort();
  return shares.map((share) => sorted[Math.round(share * (sorted.length - 1))] ?? 0);
}

// The position in `sorted` of the number that is closest to `target`.
function nearest(sorted, target) {
  let [low, high] = [0, sorted.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (sorted[middle] <= target) low = middle; else high = middle;
  }
  return target - sorted[low] <= sorted[high] - target ? low : high;
}

// Wraps an action that fetches and then draws, so that a slow answer never replaces a newer one.
function latestOnly(fetcher, draw, fail) {
  let turn = 0;
  return async (...given) => {
    const own = ++turn;
    try {
      const answer = await fetcher(...given);
      if (own === turn) await draw(answer, ...given);
    } catch (error) {
      if (own === turn) fail(error);
    }
  };
}

// Wraps a costly request: each waits for the one before, and is dropped if a newer one waits too.
function oneAtATime(request) {
  let [last, turn] = [Promise.resolve(), 0];
  return () => {
    const own = ++turn;
    last = last.catch(() => {}).then(() => own === turn && request());
    return last;
  };
}
