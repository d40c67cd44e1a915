// Plots, drawn by Bokeh in the page's colours.
"use strict";

Bokeh.set_log_level("error");
const DARK = matchMedia("(prefers-color-scheme: dark)");

function colours() {
  return DARK.matches
    ? { ink: "#e6e8ec", faint: "#9aa2b1", line: "#363b46", card: "#1e2128", data: "#aab2c0", fit: "#6aa5ff", outlier: "#ff8a65", gap: "#4a4f5a" }
    : { ink: "#1b1f27", faint: "#5d6574", line: "#e3e5ea", card: "#ffffff", data: "#6b7380", fit: "#1f5fd0", outlier: "#d9480f", gap: "#c9ccd3" };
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

// `lines` are { name, values, colour, dots }, over the positions `at`, which have `labels`.
function linePlot(stage, { at, labels, lines, title, units, height = 230, range, mark, tap, everyLabel }) {
  const [first, last] = [at[0], at[at.length - 1]];
  const margin = Math.max((last - first) / 100, 0.5);
  const [start, end] = range ?? [first - margin, last + margin];
  const plot = newPlot({
    width: stage.width, height, tools: "xpan,box_zoom,xwheel_zoom,reset",
    x_range: new Bokeh.Range1d({ start, end, bounds: [Math.min(start, first - margin), Math.max(end, last + margin)] }),
    x_axis_label: literal(title), y_axis_label: units ? literal(units) : null,
  });
  labelTicks(plot.xaxes[0], (x) => (x < first - margin || x > last ? "" : labels[nearest(at, x)]), Math.max(Math.floor(stage.width / 170), 2));
  if (everyLabel) {
    plot.xaxes[0].setv({ ticker: new Bokeh.FixedTicker({ ticks: at }), major_label_orientation: 0.9 });
  }
  plot.xgrids[0].ticker = plot.xaxes[0].ticker;
  for (const { values, colour, dots, width = 1.2 } of lines) {
    const source = new Bokeh.ColumnDataSource({ data: { x: at, y: values } });
    const where = { x: { field: "x" }, y: { field: "y" }, source };
    if (!dots) plot.line({ ...where, line_color: colour, line_width: width });
    const gappy = !dots && values.filter(Number.isNaN).length > values.length / 2; // Lines would not join up.
    if (dots || gappy || at.length <= 80) plot.scatter({ ...where, size: dots ? 7 : 3.5, color: colour });
  }
  if (range) { // The height suits what is in view, not the whole series.
    const seen = lines.flatMap(({ values }) => [...values].filter((value, n) => at[n] >= start && at[n] <= end));
    const [low, high] = quantiles(seen, 0, 1);
    const room = (high - low || 1) / 10;
    plot.y_range = new Bokeh.Range1d({ start: low - room, end: high + room });
  }
  if (mark) plot.scatter({ x: [mark[0]], y: [mark[1]], size: 17, fill_color: null, line_color: colours().outlier, line_width: 2 });
  onPointer(plot, (x) => {
    const n = nearest(at, x);
    const shown = lines.filter(({ values, dots }) => !dots || Number.isFinite(values[n]));
    return [labels[n], ...shown.map(({ name, values }) => `${name}: ${short(values[n])}`)];
  }, tap && ((x) => tap(at[nearest(at, x)])));
  return stage.show(plot);
}

const legend = (...entries) => make("p", { class: "legend" },
  ...entries.map(([name, kind]) => make("span", { class: kind }, name)));
