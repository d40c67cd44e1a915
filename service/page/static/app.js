// The job list and the form. `make` and `showView` are in view.js.
"use strict";

const byId = (id) => document.getElementById(id);
const rows = new Map();
let limit = 25;
let awaited = null; // The job submitted from this page, to be shown when it ends.

function say(id, text) {
  byId(id).textContent = text;
  byId(id).hidden = !text;
}

async function call(path, method = "GET", body = undefined) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`v1/${path}`, { method, headers, body: JSON.stringify(body) });
  byId("locked").hidden = response.status !== 401;
  if (response.status === 401) throw new Error(token ? "The token was refused." : "");
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

async function attempt(action) {
  try {
    say("refusal", "");
    await action();
  } catch (error) {
    say("refusal", error.message);
  }
  await refresh();
}

async function open(id) {
  showView(byId("view"), await call(`jobs/${id}/preview`));
  byId("view").scrollIntoView({ block: "nearest" });
}

function button(text, action) {
  const made = make("button", {}, text);
  made.addEventListener("click", () => attempt(action));
  return made;
}

function rowOf(job) {
  // A row is rebuilt only when its state changes, so that no click is lost to a refresh.
  if (rows.get(job.id)?.dataset.state !== job.state) {
    const action = job.state === "succeeded" ? button("View", () => open(job.id))
      : ["queued", "running"].includes(job.state) ? button("Cancel", () => call(`jobs/${job.id}/cancel`, "POST"))
        : "";
    const cells = [job.id, job.request.input, job.request.output,
      make("span", { class: job.state }, job.state), "", action];
    rows.set(job.id, make("tr", { "data-state": job.state }, ...cells.map((cell) => make("td", {}, cell))));
  }
  const { stage, iteration, fraction } = job.progress;
  const progress = job.error ? [job.error.detail]
    : job.finished_at ? [new Date(job.finished_at).toLocaleString()]
      : [make("progress", { value: fraction }), iteration ? `${stage} ${iteration}` : stage];
  rows.get(job.id).cells[4].replaceChildren(...progress);
  return rows.get(job.id);
}

async function refresh() {
  try {
    const [page, cluster] = await Promise.all([call(`jobs?limit=${limit}`), call("cluster")]);
    const wanted = page.jobs.map(rowOf);
    const shown = byId("jobs").children;
    if (wanted.length !== shown.length || wanted.some((row, n) => row !== shown[n])) {
      byId("jobs").replaceChildren(...wanted);
    }
    byId("empty").hidden = wanted.length > 0;
    byId("more").hidden = !page.next || limit >= 1000;
    say("cluster", `${cluster.workers.length} worker${cluster.workers.length === 1 ? "" : "s"}`);
    say("trouble", cluster.warnings.join(" "));
    byId("dashboard").hidden = !/^https?:/.test(cluster.dashboard);
    byId("dashboard").href = cluster.dashboard;
    const choice = byId("submit").elements.method;
    if (choice.length === 1) {
      const { methods } = await call("methods");
      choice.replaceChildren(...methods.map(({ name, summary }) => make("option", { title: summary }, name)));
    }
    const ended = page.jobs.find((job) => job.id === awaited && job.state === "succeeded");
    if (ended) {
      awaited = null;
      await open(ended.id);
    }
  } catch (error) {
    say("trouble", error instanceof TypeError ? "The service does not answer." : error.message);
  }
}

function requestOf(form) {
  const given = [...new FormData(form)].filter(([, value]) => value !== "");
  const { others, scale_columns, ...request } = Object.fromEntries(given);
  for (const name of ["rank", "sample_axis", "missing_value"]) {
    if (!isNaN(request[name])) request[name] = Number(request[name]);
  }
  Object.assign(request, { overwrite: Boolean(request.overwrite) }, JSON.parse(others ?? "{}"));
  if (scale_columns) request.params = { ...request.params, scale_columns: true };
  return request;
}

byId("submit").addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(async () => { awaited = (await call("jobs", "POST", requestOf(event.target))).id; });
});
byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", event.target.elements.token.value.trim());
  event.target.reset();
  refresh();
});
byId("more").addEventListener("click", () => {
  limit = Math.min(4 * limit, 1000);
  refresh();
});

(async function follow() {
  if (byId("locked").hidden) await refresh();
  setTimeout(follow, 700);
})();
