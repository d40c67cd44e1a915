// Talks to the service. Paths are relative, so the page works behind a proxy's prefix.
"use strict";

const byId = (id) => document.getElementById(id);
const filePath = (name) => `files/${name.split("/").map(encodeURIComponent).join("/")}`;

function say(id, text) {
  Object.assign(byId(id), { textContent: text, hidden: !text });
}

function authority() {
  const token = sessionStorage.getItem("token");
  return token ? { Authorization: `Bearer ${token}` } : {};
}

// `sent` is the request's own authority: a token may have been given since.
function refusal(status, detail, sent) {
  if (status !== 401) return Object.assign(new Error(detail), { status });
  const current = sent.Authorization === authority().Authorization;
  if (current) byId("locked").hidden = false;
  return Object.assign(new Error(current && sent.Authorization ? "The token was refused." : ""), { status });
}

async function send(path, method = "GET", body = undefined) {
  const headers = { "Content-Type": "application/json", ...authority() };
  const response = await fetch(`v1/${path}`, { method, headers, body: JSON.stringify(body) })
    .catch(() => { throw new Error("The service does not answer."); });
  if (!response.ok) throw refusal(response.status, (await response.json().catch(() => ({}))).detail ?? response.statusText, headers);
  return response;
}

const call = async (...request) => (await send(...request)).json();

// fetch cannot tell how far an upload has got.
function put(name, file, progress) {
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: "json" });
    request.open("PUT", `v1/${filePath(name)}`);
    const headers = authority();
    for (const header of Object.entries(headers)) request.setRequestHeader(...header);
    request.upload.onprogress = ({ loaded, total }) => progress(loaded / total);
    request.onerror = () => reject(new Error("The upload was cut short. Try again."));
    request.onload = () => (request.status < 300 ? resolve(request.response) : reject(refusal(request.status, request.response?.detail ?? request.statusText, headers)));
    request.send(file);
  });
}

function resultSource(id) {
  return {
    holds: () => true,
    closest: (view, at) => at,
    get: (view, at = 0, within = 0) => call(`jobs/${id}/preview?${new URLSearchParams({ view, at, within })}`),
    async download(part, format, min_score) {
      const response = await send(`jobs/${id}/download?${new URLSearchParams({ part, format, ...(min_score && { min_score }) })}`);
      const name = decodeURIComponent(response.headers.get("Content-Disposition").split("UTF-8''")[1]);
      const href = URL.createObjectURL(await response.blob());
      make("a", { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      const warnings = response.headers.get("Lrcore-Warnings");
      if (warnings) throw new Error(decodeURIComponent(warnings)); // The page shows it.
    },
  };
}
