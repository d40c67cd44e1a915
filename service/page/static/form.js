// A new job: choosing its input, and the form that the input fills in.
"use strict";

const fields = byId("submit").elements;
let mostBytes = Infinity;

function bytes(size) {
  const power = Math.min(Math.floor(Math.log2(size || 1) / 10), 4);
  return `${+(size / 1024 ** power).toFixed(1)} ${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

async function attempt(action) {
  say("refusal", "");
  try {
    await action();
    return true;
  } catch (error) {
    say("refusal", error.message);
    return false;
  }
}

async function browse(folder = "", after = "") {
  const page = await call(`files?${new URLSearchParams({ folder, after })}`);
  mostBytes = page.max_upload_bytes;
  say("limit", `Tables, NetCDF, video and arrays, up to ${bytes(mostBytes)}.`);
  const item = (text, action, ...rest) => make("li", {}, button(text, action, { class: "link" }), ...rest);
  const enter = (path) => attempt(async () => {
    await browse(path);
    byId("files").querySelector("button")?.focus();
  });
  const items = page.files.filter(({ kind }) => !["other", "result"].includes(kind)).map(({ name, path, kind, size }) => (kind === "folder"
    ? item(`${name}/`, () => enter(path))
    : item(name, () => choose(() => path), make("span", { class: "faint" }, size === null ? kind : `${kind}, ${bytes(size)}`))));
  const list = byId("files");
  if (after) list.lastChild.remove();
  else list.replaceChildren(...(folder ? [item(`← ${folder}`, () => enter(folder.split("/").slice(0, -1).join("/")))] : []));
  if (!after && folder && page.files.some(({ kind }) => kind === "images")) list.append(item("All these images, as frames", () => choose(() => folder)));
  list.append(...items, ...(page.next ? [item("More", () => attempt(() => browse(folder, page.files.at(-1).name)))] : []));
  if (!list.children.length) list.append(make("li", { class: "faint" }, "Nothing here yet."));
}

function offer(name, options, chosen) {
  fields[name].replaceChildren(...options.map(([value, text]) => make("option", { value }, text)));
  if (chosen != null) fields[name].value = chosen;
  fields[name].closest("label").hidden = options.length < 2;
}

// A tick for each column. Those that a job would keep unasked start ticked.
function offerTicks({ columns = [], kept = [] }) {
  byId("ticks").replaceChildren(...columns.map((name, k) => make("label", {},
    make("input", { type: "checkbox", name: "keep", value: name, checked: kept.includes(k) && "" }), name)));
  showTicks();
}

// They name the columns as the file has them, so a pivot or another axis of samples hides them.
function showTicks() {
  const turned = fields.sample_axis.selectedIndex > 1;
  const hidden = !byId("ticks").children.length || turned || Boolean(fields.pivot.value);
  Object.assign(byId("keeping"), { hidden, disabled: hidden });
}

// What the user has typed is never replaced.
const typed = new Set();

function suggest(name, value) {
  if (!typed.has(name) || !fields[name].value) {
    typed.delete(name);
    fields[name].value = value ?? "";
  }
}

const look = latestOnly(
  (path, variable) => call(`${filePath(path)}?${new URLSearchParams(variable ? { variable } : {})}`).catch(() => ({})),
  (found, path, variable) => {
    const { axes = [], variables = [] } = found;
    suggest("output", found.output);
    if (!variable) offer("variable", variables.map((name) => [name, name]), found.variable);
    const choices = axes.map(({ name, size }, k) => [JSON.stringify(name ?? k), `${name ?? `axis ${k}`}${size ? ` (${size})` : ""}`]);
    if (axes.length > 2) choices.push([JSON.stringify(axes.slice(0, -1).map((_, k) => k)), "all but the last"]);
    offer("sample_axis", choices.length ? [["", "the first axis"], ...choices] : [], found.sample_axis ? JSON.stringify(found.sample_axis) : "");
    offer("unstored", found.sparse ? [["", "not sure"], ["zero", "zeros"], ["missing", "missing"]] : []);
    suggest("missing_value", found.missing_value);
    fields.pivot.value = found.pivot?.join(",") ?? "";
    fields.pivot.closest("label").hidden = !found.pivot;
    offerTicks(found);
    say("hint", [found.missing_value && `The table holds ${found.missing_value}, which usually marks a gap. Clear that field if it is a reading.`,
      found.pivot && "The table has a row for each reading, so it will be pivoted."].filter(Boolean).join(" "));
    say("refusal", found.problem ?? "");
  },
  (error) => say("refusal", error.message));

// The input that is on its way: being uploaded, generated or looked at. Start waits for it.
let arriving = null;

function choose(obtain, variable) {
  const own = attempt(async () => {
    const path = await obtain();
    if (arriving !== own) return;
    fields.input.value = path;
    say("hint", "Looking at the file…");
    await look(path, variable);
    if (!byId("submit").contains(document.activeElement)) byId("start").focus();
  }).finally(() => {
    if (arriving === own) arriving = null;
  });
  arriving = own;
  return own;
}

async function added({ path }) {
  await browse();
  return path;
}

async function upload(file) {
  if (file.size > mostBytes) throw new Error(`Uploads may have ${bytes(mostBytes)}. Copy the file into the data root instead.`);
  const [, stem, suffix] = file.name.replace(/^\.+/, "").match(/^(.*?)(\.[^.]*(?:\.gz)?)?$/);
  const bar = byId("uploading");
  try {
    let name = stem + (suffix ?? "");
    const exists = async () => (await call(`files?${new URLSearchParams({ after: name.slice(0, -1), limit: 100 })}`)).files.some((one) => one.name === name);
    for (let copy = 2; await exists(); copy++) name = `${stem}-${copy}${suffix ?? ""}`;
    Object.assign(bar, { hidden: false, value: 0 });
    return await added(await put(name, file, (share) => { bar.value = share; }));
  } finally {
    bar.hidden = true;
  }
}

function requestOf(form) {
  const given = [...new FormData(form)].filter(([, value]) => value !== "");
  const { others, scale_columns, ...request } = Object.fromEntries(given);
  for (const name of ["rank", "missing_value", "max_gap", "min_score"]) if (name in request) request[name] = Number(request[name]);
  for (const name of ["sample_axis", "ordered"]) if (name in request) request[name] = JSON.parse(request[name]);
  if (request.pivot) request.pivot = request.pivot.split(",");
  if (request.keep) request.keep = new FormData(form).getAll("keep");
  if (form.querySelector("#keeping:enabled [checked]:not(:checked)")) request.auto_keep = false;
  Object.assign(request, { overwrite: Boolean(request.overwrite) }, JSON.parse(others ?? "{}"));
  if (scale_columns) request.params = { ...request.params, scale_columns: true };
  return request;
}

async function start(form) {
  // An input that fails to arrive calls the start off, or the one before it would be taken.
  while (arriving) if (!await arriving) return;
  if (!form.reportValidity()) return;
  await attempt(async () => {
    const job = await call("jobs", "POST", requestOf(form));
    form.reset();
    typed.clear();
    for (const name of ["variable", "sample_axis", "unstored"]) offer(name, []);
    offerTicks({});
    say("hint", "");
    location.hash = `#/jobs/${job.id}`;
  });
}

let starting = null;

byId("submit").addEventListener("submit", (event) => {
  event.preventDefault();
  starting ??= start(event.target).finally(() => { starting = null; });
});
fields.input.addEventListener("change", () => choose(() => fields.input.value));
fields.variable.addEventListener("change", () => choose(() => fields.input.value, fields.variable.value));
byId("submit").addEventListener("input", ({ target }) => typed.add(target.name));
for (const field of [fields.pivot, fields.sample_axis]) field.addEventListener("input", showTicks);
byId("file").addEventListener("change", ({ target }) => {
  if (target.files.length) choose(() => upload(target.files[0])).then(() => { target.value = ""; });
});
for (const sample of document.querySelectorAll("[data-sample]")) {
  sample.addEventListener("click", () => choose(async () => added(await call(`samples/${sample.dataset.sample}`, "POST"))));
}
for (const name of ["dragover", "dragleave", "drop"]) {
  addEventListener(name, (event) => {
    event.preventDefault();
    byId("drop").classList.toggle("over", name === "dragover");
    if (name !== "drop" || !event.dataTransfer.files.length) return;
    location.hash = "#/";
    choose(() => upload(event.dataTransfer.files[0]));
  });
}
