// Plots, drawn by Bokeh in the page's colours.
"use strict";

Bokeh.set_log_level("error");
const DARK = matchMedia("(prefers-color-scheme: dark)");

function colours() {
  return DARK.matches
    ? { ink: "#e6e8ec", faint: "#9aa2b1", line: "#363b46", card: "#1e2128", data: "#aab2c0", fit: "#6aa5ff", fill: "#4fd1a5", outlier: "#ff8a65", gap: "#4a4f5a" }
    : { ink: "#1b1f27", faint: "#5d6574", line: "#e3e5ea", card: "#ffffff", data: "#6b7380", fit: "#1f5fd0", fill: "#0b8a5f", outlier: "#d9480f", gap: "#c9ccd3" };
}

// Bokeh takes text between certain marks for TeX.
const literal = (text) => String(text).replace(/([$\\])/g, "$1\u200b");
const clipped = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

function styled(part) {
  const { faint: ink, line } = colours();
  const font = "system-ui, sans-serif";
  part.setv({ major_label_text_color: ink, major_label_text_font: font, major_tick_line_color: ink, minor_tick_line_color: null });
  if (part instanceof Bokeh.ColorBar) {
    part.setv({ background_fill_color: null, title_text_color: ink, title_text_font_style: "normal", title_text_font: font });
  } else {
    part.setv({ axis_line_color: line, axis_label_text_color: ink, axis_label_text_font_style: "normal", axis_label_text_font: font });
  }
  return part;
}

function newPlot(options) {
  const plot = Bokeh.Plotting.figure({
    tools: "pan,box_zoom,wheel_zoom,reset", toolbar_location: "right", background_fill_color: null,
    border_fill_color: null, outline_line_color: colours().line, ...options,
  });
  plot.toolbar.logo = null;
  [...plot.xaxes, ...plot.yaxes].forEach(styled);
  for (const grid of [...plot.xgrids, ...plot.ygrids]) grid.grid_line_color = colours().line;
  return plot;
}

// Ticks at whole positions, showing their labels; dates lose their time of day if that is enough.
function labelTicks(axis, labelOf, count, most = 24) {
  axis.ticker = new Bokeh.AdaptiveTicker({ min_interval: 1, desired_num_ticks: count, num_minor_ticks: 0 });
  axis.formatter = new Bokeh.BasicTickFormatter();
  axis.formatter.doFormat = (ticks) => {
    const whole = ticks.map((tick) => labelOf(tick) ?? "");
    const days = whole.map((text) => text.replace(/^(\d+([-/.])\d+\2\d+)[ T].*/, "$1"));
    return (new Set(days).size === new Set(whole).size ? days : whole).map((text) => literal(clipped(text, most)));
  };
}

// A place for plots, which frees the old ones when it is given new.
class Stage {
  constructor(label) {
    this.node = make("div", { class: "plot", role: "img", "aria-label": label });
    this.views = [];
  }

  get width() { return this.node.clientWidth; }

  async show(...plots) {
    const old = this.views;
    const holder = make("div");
    this.node.style.minHeight = `${this.node.clientHeight}px`; // So that the page does not jump.
    this.node.replaceChildren(holder);
    this.views = plots.map((plot) => Bokeh.Plotting.show(plot, holder.appendChild(make("div"))));
    const shown = await Promise.all(this.views);
    await Promise.all(shown.map((view) => view.ready));
    this.node.style.minHeight = "";
    this.node.dataset.drawn = "yes";
    for (const view of await Promise.all(old)) {
      Bokeh.documents.splice(Bokeh.documents.indexOf(view.model.document), 1);
      Bokeh.index.delete(view);
      view.remove();
    }
  }

  async clear(text) {
    await this.show();
    this.node.replaceChildren(...(text ? [faint(text)] : []));
  }
}

// Calls `describe(x, y)` under the pointer, and shows what it says beside it.
function onPointer(plot, describe, tap) {
  const { MouseMove, MouseLeave, Tap } = Bokeh.require("core/bokeh_events");
  plot.on_event(MouseMove, ({ x, y }) => tip(describe(x, y)));
  plot.on_event(MouseLeave, () => tip(null));
  if (tap) plot.on_event(Tap, ({ x, y }) => tap(x, y));
}

const TIP = make("div", { class: "tip", hidden: "" });
function tip(lines) {
  document.body.append(TIP);
  TIP.hidden = !lines;
  TIP.replaceChildren(...(lines ?? []).map((line) => make("div", {}, line)));
}
addEventListener("pointermove", ({ clientX, clientY }) => {
  TIP.style.left = `${Math.max(Math.min(clientX + 14, innerWidth - TIP.offsetWidth - 8), 0)}px`;
  TIP.style.top = `${clientY + 16}px`;
});

// A tick names a sample, so it stands at one. There are none within a hole.
function sampleTicks(axis, x, labels, count) {
  labelTicks(axis, (place) => labels[nearest(x, place)], count);
  const even = new Bokeh.AdaptiveTicker({ min_interval: 1 });
  axis.ticker.get_ticks_no_defaults = (low, high, across) => {
    const { major } = even.get_ticks_no_defaults(low, high, across, count);
    return { major: [...new Set(major.map((place) => x[nearest(x, place)]))], minor: [] };
  };
  axis.major_label_policy = new Bokeh.NoOverlap({ min_distance: 12 });
}

// The runs of positions that have a value and no hole between them.
function runsOf(values, holes) {
  const runs = [];
  values.forEach((value, n) => {
    if (!Number.isFinite(value)) return;
    if (runs.at(-1)?.at(-1) === n - 1 && !holes.has(n)) runs.at(-1).push(n);
    else runs.push([n]);
  });
  return runs;
}

// Bokeh lifts its pen at NaN.
const strung = (runs, valuesOf) => runs.flatMap((run) => [...valuesOf(run), NaN]);

function drawLine(plot, x, holes, { name, values, colour, dots, width = 1.2, size = 3.5, spread }) {
  const runs = runsOf(values, holes);
  const [long, lone] = [runs.filter((run) => run.length > 1), runs.filter((run) => run.length === 1).flat()];
  const pick = (from) => (run) => run.map((n) => from[n]);
  if (spread) {
    const [low, high] = [-1, 1].map((sign) => pick(values.map((value, n) => value + sign * spread[n])));
    const outline = (forth, back) => strung(long, (run) => [...forth(run), ...back(run).reverse()]);
    plot.patch({ x: outline(pick(x), pick(x)), y: outline(low, high), fill_color: colour, fill_alpha: 0.22, line_color: null }).name = "band";
    plot.segment({ x0: pick(x)(lone), x1: pick(x)(lone), y0: low(lone), y1: high(lone), line_color: colour, line_alpha: 0.35, line_width: 4 }).name = "bars";
  }
  if (!dots) plot.line({ x: strung(long, pick(x)), y: strung(long, pick(values)), line_color: colour, line_width: width }).name = name;
  const dotted = dots || x.length <= 80 ? runs.flat() : lone;
  plot.scatter({ x: pick(x)(dotted), y: pick(values)(dotted), size, color: colour }).name = `${name} dots`;
}

// `lines` are { name, values, colour, dots, spread }, over the rows `at`, which have `labels`. Uneven times
// put them at `places`. `around` is [position, reach], and `mark` [position, value], in those arrays.
// `shaded` are [first row, last row], and `extend(plot, placeOf)` may draw more.
function linePlot(stage, { at, places, holes, labels, lines, title, heading, units, height = 230, around, mark, shaded = [], tap, everyLabel, logarithmic, extend }) {
  const x = unpack(places) ?? at;
  const [first, last] = [x[0], x.at(-1)];
  const margin = Math.max((last - first) / 100, 0.5);
  const reach = around?.[1];
  const middle = around && Math.min(Math.max(x[around[0]], first + reach - 2), last - reach + 2);
  const [start, end] = around ? [middle - reach, middle + reach] : [first - margin, last + margin];
  const plot = newPlot({
    width: stage.width, height, tools: "xpan,box_zoom,xwheel_zoom,reset",
    x_range: new Bokeh.Range1d({ start, end, bounds: [Math.min(start, first - margin), Math.max(end, last + margin)] }),
    x_axis_label: title ? literal(title) : null, y_axis_label: units ? literal(units) : null, min_border_left: 48,
    y_axis_type: logarithmic ? "log" : "linear", ...(height < 160 && { toolbar_location: null }),
  });
  if (logarithmic) plot.yaxes[0].formatter = new Bokeh.BasicTickFormatter();
  if (height < 200) plot.yaxes[0].ticker.desired_num_ticks = 3;
  if (heading) plot.title = new Bokeh.Title({ text: literal(heading), text_color: colours().ink, text_font: "system-ui, sans-serif", text_font_style: "normal", standoff: 3 });
  const placeOf = (row) => {
    const n = nearest(at, row);
    return x[n] + row - at[n];
  };
  for (const [from, to] of shaded) {
    plot.add_layout(new Bokeh.BoxAnnotation({ left: placeOf(from) - 0.5, right: placeOf(to) + 0.5, fill_color: colours().outlier, fill_alpha: 0.16, line_color: null, level: "underlay" }));
  }
  sampleTicks(plot.xaxes[0], x, labels, Math.max(Math.floor(stage.width / 170), 2));
  if (everyLabel) {
    plot.xaxes[0].setv({ ticker: new Bokeh.FixedTicker({ ticks: at }), major_label_orientation: 0.9, major_label_policy: new Bokeh.AllLabels() });
  }
  plot.xgrids[0].ticker = plot.xaxes[0].ticker;
  for (const line of lines) drawLine(plot, x, new Set(holes), line);
  if (around) { // The height suits what is in view, not the whole series.
    const ends = ({ values, spread }) => [...values].flatMap((value, n) => (
      x[n] >= start && x[n] <= end ? [value - (spread?.[n] ?? 0), value + (spread?.[n] ?? 0)] : []));
    const [low, high] = quantiles(lines.flatMap(ends), 0, 1);
    const room = (high - low || 1) / 10;
    plot.y_range = new Bokeh.Range1d({ start: low - room, end: high + room });
  }
  if (mark) plot.scatter({ x: [x[mark[0]]], y: [mark[1]], size: 17, fill_color: null, line_color: colours().outlier, line_width: 2 }).name = "mark";
  extend?.(plot, placeOf);
  onPointer(plot, (place) => {
    const n = nearest(x, place);
    const shown = lines.filter(({ values, sometimes }) => !sometimes || Number.isFinite(values[n]));
    return [labels[n], ...shown.map(({ name, values, spread }) => `${name}: ${short(values[n])}${spread ? ` ± ${short(+spread[n].toPrecision(2))}` : ""}`)];
  }, tap && ((place) => tap(at[nearest(x, place)])));
  return stage.show(plot);
}

const legend = (...entries) => make("p", { class: "legend" },
  ...entries.map(([name, kind]) => make("span", { class: kind }, name)));
