// The two pages: the list of jobs at #/, and one job at #/jobs/ID.
"use strict";

const rows = new Map();
let limit = 25;
let shown = null; // The job on the page, and whether its result has been asked for.

const isLive = (job) => !job.finished_at;
const elapsed = (job) => duration(((job.finished_at ? new Date(job.finished_at) : Date.now()) - new Date(job.started_at ?? job.created_at)) / 1000);
const cancel = (id) => call(`jobs/${id}/cancel`, "POST").catch((error) => say("trouble", error.message));

function stageOf({ state, progress: { description, iteration, stage } }) {
  if (state === "cancelling") return "Stopping";
  return iteration && stage !== "convert" && !stage.startsWith("waiting") ? `${description}, step ${iteration}` : description;
}

function rowOf(job) {
  // A row is rebuilt only when its state changes, so that no click is lost to a refresh.
  if (rows.get(job.id)?.dataset.state !== job.state) {
    const cells = [make("a", { href: `#/jobs/${job.id}` }, job.request.input), job.request.output,
      make("span", { class: job.state }, job.state), "", ["queued", "running"].includes(job.state) && button("Cancel", () => cancel(job.id))];
    rows.set(job.id, make("tr", { "data-state": job.state, "data-job": job.id }, ...cells.map((cell) => make("td", {}, cell))));
  }
  rows.get(job.id).cells[3].textContent = isLive(job) ? stageOf(job) : new Date(job.finished_at).toLocaleString();
  return rows.get(job.id);
}

async function refreshList() {
  const page = await call(`jobs?limit=${limit}`);
  const [wanted, present] = [page.jobs.map(rowOf), byId("jobs").children];
  if (wanted.length !== present.length || wanted.some((row, n) => row !== present[n])) byId("jobs").replaceChildren(...wanted);
  byId("recent").hidden = !wanted.length;
  byId("more").hidden = !page.next || limit >= 1000;
  if (fields.method.length === 1) {
    const { methods } = await call("methods");
    fields.method.replaceChildren(...methods.map(({ name, summary }) => make("option", { title: summary }, name)));
  }
}

async function refreshJob(own) {
  if (own.ended) return;
  const job = await call(`jobs/${own.id}`).catch((error) => {
    if (error.status !== 404) throw error;
    say("failure", error.message);
  });
  if (shown !== own || own.ended) return;
  own.ended = !job || !isLive(job);
  if (!job) return;
  document.title = `${job.request.input} · lrcore`;
  say("title", `${job.request.input} → ${job.request.output}`);
  say("elapsed", job.state === "succeeded" ? `Done in ${elapsed(job)}` : elapsed(job));
  byId("running").hidden = !isLive(job);
  byId("fraction").value = job.progress.fraction;
  if (byId("stage").textContent !== stageOf(job)) say("stage", stageOf(job));
  say("failure", job.error?.detail ?? (job.state === "cancelled" ? "The job was cancelled." : ""));
  if (job.state !== "succeeded") return;
  const target = make("div", { id: "view" }, faint("Reading the result…"));
  byId("view").replaceWith(target);
  showResult(target, resultSource(own.id)).catch((error) => {
    target.replaceChildren();
    if (shown === own) say("failure", error.message);
  });
}

async function refresh() {
  try {
    const [cluster] = await Promise.all([call("cluster"), shown ? refreshJob(shown) : refreshList()]);
    say("cluster", `${cluster.workers.length} worker${cluster.workers.length === 1 ? "" : "s"}`);
    say("trouble", cluster.warnings.join(" "));
    Object.assign(byId("dashboard"), { hidden: !/^https?:/.test(cluster.dashboard), href: cluster.dashboard });
  } catch (error) {
    say("trouble", error.message);
  }
}

function route() {
  const id = location.hash.match(/^#\/jobs\/(\w+)$/)?.[1];
  shown = id ? { id } : null;
  document.title = "lrcore";
  byId("home").hidden = Boolean(id);
  byId("job").hidden = !id;
  byId("running").hidden = true;
  for (const name of ["title", "elapsed", "failure"]) say(name, "");
  byId("view").replaceWith(make("div", { id: "view" }));
  tip(null);
  if (id) byId("job").focus();
  else attempt(browse);
  return refresh();
}

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", event.target.elements.token.value.trim());
  event.target.reset();
  byId("locked").hidden = true;
  route();
});
byId("more").addEventListener("click", () => {
  limit = Math.min(4 * limit, 1000);
  refresh();
});
byId("cancel").addEventListener("click", () => cancel(shown.id));
addEventListener("hashchange", route);

route().then(async function follow() {
  if (byId("locked").hidden) await refresh();
  setTimeout(follow, shown && !shown.ended ? 300 : 1000);
});
