// Draws a result. Everything that came from a user goes in as a text node, never as markup.
"use strict";

function make(tag, attributes = {}, ...children) {
  const drawn = ["svg", "path", "polyline", "circle", "text"].includes(tag);
  const node = drawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function short(number) {
  const size = Math.abs(number);
  return size && (size < 1e-3 || size >= 1e6) ? number.toExponential(2) : String(+number.toPrecision(4));
}

function table(heads, rows) {
  const line = (tag, cells) => make("tr", {}, ...cells.map((cell) => make(tag, {}, cell)));
  return make("table", {}, line("th", heads), ...rows.map((cells) => line("td", cells)));
}

function figure(title, ...content) {
  return make("figure", {}, make("figcaption", {}, title), ...content);
}

function chart(title, values, across, logarithmic = true) {
  const points = values.map((value, n) => [n, value]).filter(([, value]) => !logarithmic || value > 0);
  if (!points.length) return figure(title, make("p", { class: "faint" }, "Nothing to draw."));
  const scaled = logarithmic ? Math.log : (value) => value;
  const low = points.reduce((least, [, value]) => Math.min(least, value), Infinity);
  const high = points.reduce((most, [, value]) => Math.max(most, value), -Infinity);
  const places = points.map(([n, value]) => [
    74 + (236 * n) / Math.max(values.length - 1, 1),
    14 + (160 * (scaled(high) - scaled(value))) / (scaled(high) - scaled(low) || 1),
  ]);
  const label = (x, y, anchor, text) => make("text", { x, y, "text-anchor": anchor }, text);
  return figure(title, make("svg", { viewBox: "0 0 320 205", role: "img", "aria-label": title },
    make("path", { class: "axis", d: "M64 6V184H316" }),
    make("polyline", { points: places.join(" ") }),
    ...(places.length <= 60 ? places.map(([cx, cy]) => make("circle", { cx, cy, r: 2.5 })) : []),
    label(60, 18, "end", short(high)),
    label(60, 178, "end", high > low ? short(low) : ""),
    label(74, 200, "middle", "1"),
    label(190, 200, "middle", across),
    label(316, 200, "end", values.length > 1 ? String(values.length) : "")));
}

function panels(view) {
  const [count, height, width] = view.size;
  const [low, high, reach] = view.ranges;
  const slider = make("input", { type: "range", min: 0, max: count - 1, "aria-label": "Frame" });
  const caption = make("p", { class: "faint", id: "frame" });
  slider.value = Math.max(view.images ? view.rows.indexOf(view.top_rows[0][0]) : 0, 0);
  const figures = ["Input", "Low rank", "Sparse"].map((title, n) => {
    const canvas = make("canvas", { width, height, class: view.images ? "frame" : "map" });
    const sheet = new Image();
    const draw = () => canvas.getContext("2d").drawImage(sheet, 0, -height * slider.value);
    sheet.addEventListener("load", draw);
    slider.addEventListener("input", draw);
    sheet.src = view.sheets[n];
    const range = n < 2 ? `${short(low)} to ${short(high)}` : `blue ${short(-reach)} to red ${short(reach)}`;
    const gaps = n === 0 && view.summary.missing_share ? "; gaps in pink" : "";
    return figure(title, canvas, make("small", {}, range + gaps));
  });
  const describe = () => {
    caption.textContent = view.images
      ? `Frame ${view.rows[slider.value]}. The slider holds ${count} frames from all along the stack.`
      : `Showing ${height} rows and ${width} columns, from all over the matrix.`;
  };
  slider.addEventListener("input", describe);
  describe();
  return [make("div", { class: "row" }, ...figures), ...(view.images ? [slider] : []), caption];
}

function facts(summary) {
  const share = (value) => `${(100 * value).toFixed(1)}%`;
  const seconds = Object.values(summary.timings).reduce((total, part) => total + part, 0);
  const listed = [["method", summary.method], ["shape", summary.shape.join(" × ")]];
  if (summary.kind !== "track") {
    listed.push(["rank", summary.rank], ["noise", short(summary.noise_scale)],
      ["outliers", share(summary.outlier_share)], ["missing", share(summary.missing_share)],
      ["stopped", summary.stop_reason]);
  }
  listed.push(["time", `${seconds.toFixed(1)} s`]);
  return make("dl", {}, ...listed.map(([name, value]) =>
    make("div", {}, make("dt", {}, name), make("dd", {}, String(value)))));
}

function showView(target, view) {
  const { summary, request } = view;
  const body = view.boxes
    ? [make("div", { class: "row" }, ...["x", "y", "width", "height"].map((name, k) =>
      chart(`Box ${name}`, view.boxes.map((box) => box[k]), "frame", false)))]
    : [...panels(view), make("div", { class: "row" },
      chart("Singular values (log scale)", view.singular_values, "component"),
      ...(view.history.length ? [chart("Convergence (log scale)", view.history, "iteration")] : []),
      figure("Most anomalous rows", table(["row", "RMS residual"],
        view.top_rows.slice(0, 7).map(([row, score]) => [String(row), short(score)]))))];
  target.replaceChildren(
    make("h2", {}, `${request.input} → ${request.output}`),
    facts(summary),
    ...summary.warnings.map((text) => make("p", { class: "warning" }, text)),
    ...body,
    make("ul", { class: "faint" }, ...summary.notes.map((text) => make("li", {}, text))));
  target.hidden = false;
}
