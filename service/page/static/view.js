// The view of a result. `source.get(view, at, within)` gives its data, from the service or a report.
"use strict";

const PARTS = { data: "Data", cleaned: "Cleaned", low_rank: "Fit", sparse: "Outliers" };
const DOWNLOADS = {
  cleaned: "Cleaned data", events: "Events", anomaly_score: "Scores", anomalies: "Anomalies", foreground: "Foreground", low_rank: "Fit",
  uncertainty: "Uncertainty", changes: "Changes",
};
const NINE_IN_TEN = 1.645; // Deviations.

// A whole column, from the few of its entries that `part` lists.
function scattered(part, name, length) {
  const whole = new Float64Array(length).fill(NaN);
  const values = unpack(part?.[name]);
  if (values) unpack(part.at).forEach((n, k) => { whole[n] = values[k]; });
  return whole;
}

class ResultView {
  constructor(target, source, overview, aspects) {
    Object.assign(this, { target, source, overview, aspects, redraws: [], chosen: { row: 0, column: 0, layer: 0 } });
    this.overTime = /time|date|day|month|year|frame|_ts/i.test(overview.rows.title) ? " over time" : " over the samples";
    this.trouble = make("p", { class: "error", role: "alert", hidden: "" });
    this.fail = (error) => Object.assign(this.trouble, { hidden: false, textContent: error.message });
  }

  async show() {
    const { form, summary } = this.overview;
    const shown = summary.notes.filter((text) => /^(Carried through|The rows (were taken as|are too few))/.test(text));
    const others = summary.notes.filter((text) => !shown.includes(text));
    const notes = make("details", {}, make("summary", {}, "How it was done"),
      make("ul", { class: "faint" }, ...others.map((text) => make("li", {}, text))));
    const head = make("section", { "aria-label": "Summary" }, make("div", { class: "facts" }, this.facts(), this.aspects, this.downloads("cleaned", "foreground")),
      ...summary.warnings.map((text) => make("p", { class: "warning" }, text)), this.account(), ...shown.map((text) => faint(text)), others.length > 0 && notes, this.trouble);
    if (form === "boxes") {
      this.target.replaceChildren(head, this.boxes());
      return this.redraw();
    }
    if (form === "video") this.player = new Player(this.source, this.overview, this.fail);
    this.target.replaceChildren(...[head, this.events(), this.score(), form === "grid" && this.maps(),
      make("div", { class: "pair" }, this.anomalies(), this.series()), this.changes(), form === "table" && this.heat(), this.components()].filter(Boolean));
    await Promise.all([this.eventList.load().catch(this.fail), this.more()]);
    const [event] = this.eventList.shown;
    if (event) this.eventList.choose(event, false);
    else if (this.found.length) this.choose(this.found[0], this.list.querySelector("button"), false);
    else this.player?.seek(0);
    return this.redraw();
  }

  events() {
    const view = new EventView(this.source, this.overview, this.player);
    const chosen = (event, byHand) => {
      const { row, column, layer, x, y, box } = event;
      this.choose({ row, column, x, y, box, ...(layer !== undefined && { layer }) }, null, byHand);
      view.choose(event);
      if (byHand) view.draw().then(() => view.node.scrollIntoView({ block: "nearest" }));
    };
    this.eventList = new EventList(this.source, { chosen, limited: () => this.markEvents?.(), fail: this.fail }, this.downloads("events"));
    this.redraws.push(view.draw);
    return make("div", { class: "pair lopsided" }, this.eventList.node, view.node);
  }

  redraw() { return Promise.all(this.redraws.map((draw) => draw())); }

  facts() {
    const { summary } = this.overview;
    const share = (value) => (value && value < 0.0005 ? "under 0.1%" : `${(100 * value).toFixed(1)}%`);
    const listed = [["method", summary.method], ["shape", summary.shape.map((side) => side.toLocaleString("en")).join(" × ")]];
    if (summary.kind !== "track") {
      const { noise, noise_units: units } = this.overview;
      listed.push(["rank", summary.rank], [noise[1] ? "noise, by column" : "noise", `${noise.map((one) => +one.toPrecision(3)).join(" to ")} ${units}`],
        ["outliers", share(summary.outlier_share)], ["missing", share(summary.missing_share)]);
    }
    return make("dl", {}, ...listed.map(([name, value]) => make("div", {}, make("dt", {}, name), make("dd", {}, String(value)))));
  }

  account() {
    const { summary: { changed }, changed: names, form } = this.overview;
    if (!changed) return null;
    if (!changed.filled && !changed.replaced) return make("p", {}, `Cleaning changes nothing${changed.exact ? "" : " in a sample of the data"}.`);
    const about = (count) => (count && !changed.exact ? "about " : "") + (count ? counted(count, "cell") : "no cells");
    const more = changed.column_count - 3;
    const where = form === "table" ? `, in ${names.slice(0, 3).join(", ")}${more > 0 ? ` and ${counted(more, "more column")}` : ""}` : "";
    return make("p", {}, `Cleaning fills ${about(changed.filled)} and replaces ${about(changed.replaced)}${where}.`);
  }

  downloads(...parts) {
    const offered = Object.entries(this.overview.downloads ?? {}).filter(([part]) => parts.includes(part));
    if (!this.source.download || !offered.length) return null;
    return make("div", { class: "controls downloads" }, ...offered.map(([part, formats]) => {
      const format = make("select", { "aria-label": `Format of the ${DOWNLOADS[part].toLowerCase()}` }, ...formats.map((one) => make("option", {}, one)));
      const text = `Download ${DOWNLOADS[part].toLowerCase()}`;
      const start = button(text, async () => {
        if (start.textContent !== text) return;
        start.textContent = "Preparing…";
        this.trouble.hidden = true;
        await this.source.download(part, format.value, part === "events" && this.eventList.limit).catch(this.fail);
        start.textContent = text;
      }, { class: part === "cleaned" && "primary" });
      return make("span", { class: "joined" }, start, format);
    }));
  }

  anomalies() {
    this.found = [];
    this.list = make("div", { class: "list" });
    return section("Anomalies", faint("The entries that cleaning replaces, strongest first. The score is in deviations of that entry's noise."), this.list,
      this.downloads("anomalies"));
  }

  async more() {
    const start = this.found.length;
    const page = await this.source.get("anomalies", start);
    if (this.found.length !== start) return; // An earlier click has brought this page.
    if (!this.found.length) {
      const none = faint(page.why ?? "Cleaning found no entry to replace. Departures that last are kept, and listed as events.");
      this.list.replaceChildren(page.found.length ? table([...page.heads, "value", "expected", "score"], []) : none);
    }
    const rows = page.found.map((one) => {
      const open = button(one.labels[0], null, { class: "link", "aria-label": `Show ${one.labels.join(", ")}` });
      const cells = [open, ...one.labels.slice(1), short(one.numbers[0]), short(one.numbers[1]), String(+one.numbers[2].toPrecision(3))];
      return make("tr", { click: () => this.choose(one, open) }, ...cells.map((cell) => make("td", {}, cell)));
    });
    this.list.querySelector("tbody")?.append(...rows);
    if (this.found.length) rows[0]?.querySelector("button").focus();
    this.found.push(...page.found);
    this.list.querySelector(".more")?.remove();
    if (page.more && this.source.holds("anomalies", this.found.length)) {
      this.list.append(button("Show more", () => this.more().catch(this.fail), { class: "more" }));
    }
  }

  changes() {
    const { changed } = this.overview.summary;
    const downloads = this.downloads("changes", "uncertainty", "low_rank");
    if (!changed?.columns.length) return downloads && section("More downloads", downloads);
    const show = (column) => {
      this.choose({ column, row: this.chosen.row, whole: true });
      this.seriesStage.node.scrollIntoView({ block: "nearest" });
    };
    const lines = changed.columns.map(({ position, filled, replaced }, k) => [
      button(this.overview.changed[k], () => show(position), { class: "link" }), filled.toLocaleString("en"), replaced.toLocaleString("en")]);
    const some = changed.columns.length < changed.column_count || !changed.exact;
    const caption = `${some ? "Where it changed most cells." : "Other columns are as they were."}${changed.exact ? "" : " The counts are estimated from a sample."}`;
    return section("What cleaning changed", faint(caption), make("div", { class: "list whole changed" }, table([this.overview.columns.title, "filled", "replaced"], lines)), downloads);
  }

  // Shows an entry in every view. An anomaly has `numbers`, and a `pressed` button.
  choose(entry, pressed = null, drawing = true) {
    this.chosen = { layer: this.chosen.layer, ...entry };
    this.list.querySelector("[aria-current]")?.removeAttribute("aria-current");
    pressed?.closest("tr").setAttribute("aria-current", "true");
    this.player?.pause();
    this.player?.seek(entry.row, entry.x === undefined || entry.box ? null : entry);
    if (!drawing) return;
    this.drawSeries();
    this.drawMaps?.();
    if (pressed) this.seriesStage.node.scrollIntoView({ block: "nearest" });
  }

  series() {
    const { columns, rows, span, units, has_data, has_cleaned, has_bands } = this.overview;
    const [stage, caption] = [this.seriesStage = new Stage("The chosen column, with its fit, outliers and fills"), make("h3", { role: "status" })];
    const picker = columns.labels.length > 0 && choice("Column", columns.labels, (column) => this.choose({ column, row: this.chosen.row, whole: true }));
    const zoom = button("Whole series", () => {
      this.chosen.whole = !this.chosen.whole;
      this.drawSeries();
    });
    const fetcher = () => this.source.get("series", this.chosen.column, this.chosen.row - (this.chosen.row % span));
    this.drawSeries = latestOnly(fetcher, (series) => {
      const { row, column, numbers, whole } = this.chosen;
      const [data, fit, { fills }] = [unpack(series.data), unpack(series.low_rank), series];
      const at = series.labels.map((_, n) => series.start + n);
      const spread = fills?.deviations && scattered(fills, "deviations", at.length).map((value) => NINE_IN_TEN * value);
      const lines = [
        data && { name: "data", values: data, colour: colours().data, width: 2.2 },
        { name: "fit", values: fit, colour: colours().fit },
        { name: "fill", values: scattered(fills, "values", at.length), spread, colour: colours().fill, width: 2.2, size: 5, sometimes: true },
        { name: "outlier", values: scattered(series.outliers, "values", at.length), colour: colours().outlier, dots: true, size: 7, sometimes: true },
      ].filter(Boolean);
      const reach = Math.round(stage.width / 9);
      const long = (unpack(series.places)?.at(-1) ?? at.at(-1)) - at[0] > 3 * reach;
      const named = (title, label) => (isNaN(label) ? label : `${title} ${label}`);
      caption.textContent = named(columns.title, series.title) + (numbers ? `, at ${named(rows.title, series.labels[row - series.start])}` : "");
      Object.assign(zoom, { hidden: !long, textContent: whole ? "Zoom in" : at.length < rows.count ? "Zoom out" : "Whole series" });
      if (picker) picker.select.selectedIndex = column;
      return linePlot(stage, {
        ...series, at, lines, title: rows.title, units, height: 290,
        around: long && !whole ? [row - series.start, reach] : null, mark: numbers && [row - series.start, numbers[0]],
      });
    }, (error) => {
      caption.textContent = "";
      stage.clear(error.message);
    });
    this.redraws.push(this.drawSeries);
    const entries = [has_data && ["data", "data"], ["fit", "fit"], ["outliers", "outlier"],
      has_cleaned && (has_bands ? ["fills, with 90% band", "fill band"] : ["fills", "fill"])].filter(Boolean);
    return section({ table: "Column", grid: "Point", video: "Pixel" }[this.overview.form] + this.overTime, caption, stage.node,
      make("div", { class: "controls" }, legend(...entries), picker, zoom));
  }

  maps() {
    const { plane, rows, units, has_data, has_cleaned } = this.overview;
    const parts = [has_data && "data", has_cleaned && "cleaned", "low_rank", "sparse"].filter(Boolean);
    const stages = (isStrip(plane) ? ["Map"] : parts.map((part) => PARTS[part])).map((title) => new Stage(title));
    const shown = isStrip(plane) && choice("Show", parts.map((part) => PARTS[part]), () => this.drawMaps());
    const layer = plane.layers.length > 1 && choice("Layer", plane.layers, (number) => {
      this.chosen = { row: this.chosen.row, column: this.chosen.column, layer: number };
      this.drawMaps();
      this.drawComponent?.();
    });
    const caption = make("output");
    const slider = make("input", {
      type: "range", min: 0, max: rows.count - 1, "aria-label": rows.title,
      input: () => {
        this.chosen = { ...this.chosen, row: Number(slider.value), numbers: null };
        this.drawMaps();
      },
    });
    const fetched = (view) => this.source.get(view, this.source.closest("map", this.chosen.row, this.chosen.layer), this.chosen.layer);
    const showing = (wanted) => stages.map((stage, n) => [stage, parts[shown ? shown.select.selectedIndex : n]]).filter(([, part]) => wanted.includes(part));
    const draw = (map, wanted) => {
      const { row, x } = this.chosen;
      const tap = (i, j) => this.choose({
        row, x: i, y: j, whole: true,
        column: map.corner + plane.y.positions[j] * plane.strides[0] + plane.x.positions[i] * plane.strides[1],
      });
      return Promise.all(showing(wanted).map(([stage, part]) => {
        const values = unpack(map[part]);
        stage.node.ariaBusy = null;
        if (!values) return stage.clear("This result does not hold that part.");
        const scale = part === "sparse" ? signedScale(values, 5 * this.overview.summary.noise_scale) : scaleOf(...map.range);
        return drawMap(stage, plane, { values, scale, units, name: PARTS[part], tap, mark: x === undefined ? null : this.chosen });
      }));
    };
    // Cleaning can take seconds, so its maps follow the others, and the slider does not wait for them.
    const [quick, slow] = [["data", "low_rank"], ["cleaned", "sparse"]];
    const cleaning = oneAtATime(() => fetched("cleaned"));
    const drawCleaned = latestOnly((map) => map && showing(slow).length && cleaning(), (found, map) => found && draw({ ...map, ...found }, slow), this.fail);
    this.drawMaps = latestOnly(() => {
      drawCleaned(null); // Any that are on their way are of another time.
      for (const [stage] of showing(slow)) stage.node.ariaBusy = "true";
      return fetched("map");
    }, (map) => {
      slider.value = this.chosen.row;
      slider.setAttribute("aria-valuetext", map.title);
      caption.textContent = map.title;
      if (layer) layer.select.selectedIndex = this.chosen.layer;
      return Promise.all([draw(map, quick), drawCleaned(map)]);
    }, this.fail);
    this.redraws.push(this.drawMaps);
    const figures = stages.map((stage, n) => make("figure", {}, !shown && make("figcaption", {}, PARTS[parts[n]]), stage.node));
    return section("Maps", make("div", { class: "controls" }, slider, caption, shown, layer),
      make("div", { class: "panels maps" }, ...figures), faint("Grey is missing. Click a point to see it over time."));
  }

  score() {
    const { rows, units } = this.overview;
    const [stage, caption, fetched] = [new Stage("The score of each sample"), faint(), this.source.get("score")];
    const node = section("Score", caption, stage.node, this.downloads("anomaly_score"));
    const draw = (score) => {
      node.hidden = !score.values;
      if (node.hidden) return null;
      const [plane, judged] = [score.map, score.name === "anomaly_score"];
      caption.textContent = `${judged ? "How unusual each sample is. Each event is marked at its own score." : "How far each sample is from its fit, as a root mean square."} Click to go there.`;
      if (plane) {
        const values = unpack(plane.values);
        const tap = (i, j) => this.goTo(plane.y.positions[j] * plane.strides[0] + plane.x.positions[i] * plane.strides[1], 0);
        return drawMap(stage, plane, { values, scale: scaleOf(...quantiles(values, 0, 0.999)), units: judged ? "score" : units, name: "score", tap });
      }
      const logarithmic = judged && quantiles(unpack(score.values), 1)[0] > 50;
      const values = unpack(score.values).map((value) => (logarithmic ? Math.max(value, 1) : value));
      return linePlot(stage, {
        ...score, lines: [{ name: "score", values, colour: colours().data, dots: !score.ordered, size: 2.5 }], logarithmic, title: rows.title,
        units: judged ? "" : units, height: 190, tap: (row) => this.goTo(row, (6 * rows.count) / stage.width), extend: judged ? this.eventMarks.bind(this) : null,
      });
    };
    this.redraws.push(latestOnly(() => fetched, draw, this.fail));
    return node;
  }

  // On the plot of the score: the limit, and the events that reach it. They follow the control.
  eventMarks(plot, placeOf) {
    const [colour, marks] = [colours().outlier, new Bokeh.ColumnDataSource()];
    const limit = new Bokeh.Span({ dimension: "width", line_color: colour, line_dash: [4, 4] });
    this.markEvents = () => {
      const { shown } = this.eventList;
      const places = (name) => shown.map((event) => placeOf(event[name]));
      marks.data = { x: places("row"), x0: places("start"), x1: places("end"), y: shown.map(({ score }) => score) };
      limit.location = this.eventList.limit;
    };
    this.markEvents();
    plot.add_layout(limit);
    plot.scatter({ x: [placeOf(0)], y: [this.eventList.limit ?? NaN], color: null }); // Keeps the limit in view.
    plot.segment({ x0: { field: "x0" }, x1: { field: "x1" }, y0: { field: "y" }, y1: { field: "y" }, source: marks, line_color: colour, line_width: 2 });
    plot.scatter({ x: { field: "x" }, y: { field: "y" }, source: marks, size: 6, color: colour }).name = "events";
  }

  // To the strongest event within `reach` of a row, or else to the row.
  goTo(row, reach) {
    const event = this.eventList.shown.find(({ start, end }) => row >= start - reach && row <= end + reach);
    if (event) this.eventList.choose(event, true);
    else this.choose({ column: this.chosen.column, row });
  }

  heat() {
    const { rows, columns } = this.overview;
    const [stage, controls, caption] = [new Stage("The whole table"), make("div", { class: "controls" }), faint("Reading the table…")];
    const fetched = this.source.get("heat").then((heat) => {
      const parts = Object.keys(PARTS).filter((part) => heat[part]);
      const shown = choice("Show", parts.map((part) => PARTS[part]), () => draw());
      controls.append(shown);
      caption.textContent = `Each column is on its own scale, and grey is missing. ${heat.whole
        ? "A cell shows the most extreme of its entries." : "This is a sample of the table, with its strongest anomalies added."} Click to go there.`;
      return [heat, () => parts[shown.select.selectedIndex]];
    });
    const draw = latestOnly(() => fetched, ([heat, part]) => drawHeat(stage, heat, part(), rows.title, (place) => {
      this.choose({ column: place % columns.count, row: Math.floor(place / columns.count) });
      this.seriesStage.node.scrollIntoView({ block: "nearest" });
    }), this.fail);
    this.redraws.push(draw);
    return section("The whole table", controls, stage.node, caption);
  }

  components() {
    const { form, plane, rows, columns } = this.overview;
    if (form === "video") return null;
    const [pattern, series] = [new Stage("The component's pattern"), new Stage("The component over time")];
    const picker = choice("Component", [], () => this.drawComponent());
    const scaled = make("input", { type: "checkbox", change: () => this.drawComponent() });
    const scaling = make("label", { class: "inline", hidden: "" }, scaled, "Each column in its own deviations");
    const node = section("Components", make("div", { class: "controls" }, picker, scaling),
      make("div", { class: plane && isStrip(plane) ? "" : "pair" }, pattern.node, series.node),
      faint("Of the fit, about its mean. The shares are of the cleaned data's whole variance."));
    const fetched = this.source.get("shares").then(({ shares, mixed }) => {
      [scaled.checked, scaling.hidden, node.hidden] = [mixed, shares.length < 2, !shares[0].length];
      return shares;
    });
    const fetcher = async () => {
      const [shares, number] = [(await fetched)[Number(scaled.checked)], Math.max(picker.select.selectedIndex, 0)];
      picker.select.replaceChildren(...shares.map((share, k) => new Option(`${k + 1}: ${+(100 * share).toPrecision(2)}% of the variance`, k, false, k === number)));
      return shares.length ? this.source.get("component", number, plane ? this.chosen.layer : Number(scaled.checked)) : {};
    };
    const line = (name, { values }) => [{ name, values: unpack(values), colour: colours().fit }];
    this.drawComponent = latestOnly(fetcher, ({ map, weights, scores }) => scores && Promise.all([
      plane
        ? drawMap(pattern, plane, { values: unpack(map), scale: signedScale(unpack(map)), units: "", name: "weight" })
        : linePlot(pattern, { ...weights, lines: line("weight", weights), title: columns.title, units: "weight", height: 300, everyLabel: weights.at.length <= pattern.width / 22 }),
      linePlot(series, { ...scores, lines: line("score", scores), title: rows.title, units: "score", height: 300 }),
    ]), this.fail);
    this.redraws.push(this.drawComponent);
    return node;
  }

  boxes() {
    const at = this.overview.boxes.x.map((_, n) => n);
    return section("The box", make("div", { class: "pair" }, ...Object.entries(this.overview.boxes).map(([name, given]) => {
      const [stage, values] = [new Stage(name), given.map((value) => value ?? NaN)];
      this.redraws.push(() => linePlot(stage, { at, labels: at.map(String), lines: [{ name, values, colour: colours().fit }], title: "frame", units: name }));
      return stage.node;
    })));
  }
}

let currentView = null;

// The same views of a complex result, with phases in place of magnitudes.
function phasesOf(source) {
  const prefixed = (name) => (view, ...place) => source[name](`phase:${view}`, ...place);
  return { ...source, get: prefixed("get"), holds: prefixed("holds"), closest: prefixed("closest") };
}

async function showResult(target, source, phase = false) {
  const shown = phase ? phasesOf(source) : source;
  const overview = await shown.get("overview");
  const aspects = overview.complex && choice("Show", ["Magnitude", "Phase"], (number) => {
    delete target.dataset.ready;
    showResult(target, source, number === 1).catch(view.fail);
  });
  if (aspects) aspects.select.selectedIndex = Number(phase);
  const view = new ResultView(target, shown, overview, aspects);
  if (!target.isConnected) return;
  currentView = view;
  await view.show();
  target.dataset.ready = "yes";
}

{ // Plots have a fixed size and fixed colours.
  let [width, timer] = [innerWidth];
  const redraw = () => currentView?.target.isConnected && currentView.redraw();
  DARK.addEventListener("change", redraw);
  addEventListener("resize", () => {
    if (innerWidth === width) return;
    width = innerWidth;
    clearTimeout(timer);
    timer = setTimeout(redraw, 150);
  });
}

function showReport(target, held) {
  const holds = (view, at = 0, within = 0) => `${view} ${at} ${within}` in held;
  const { input, output } = held["overview 0 0"].request;
  target.before(make("h2", { class: "title" }, `${input} → ${output}`));
  return showResult(target, {
    holds,
    async get(view, at = 0, within = 0) {
      if (!holds(view, at, within)) throw new Error("That is not in this report. The service's page can show it.");
      return held[`${view} ${at} ${within}`];
    },
    closest(view, at, within) {
      const keys = Object.keys(held).map((key) => key.split(" ")).filter((key) => key[0] === view && Number(key[2]) === within);
      const known = keys.map((key) => Number(key[1])).sort((a, b) => a - b);
      return known[nearest(known, at)];
    },
  });
}
