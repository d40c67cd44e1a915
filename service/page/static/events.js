// The list of events with its one control, and the view of the chosen one.
"use strict";

const ROUND = [1, 1.2, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 6, 7, 8];

// Round limits from `least` to the first that no event reaches.
function limitsFor(least, usual, strongest) {
  const round = [1, 10, 100, 1e3, 1e4, 1e5].flatMap((power) => ROUND.map((one) => +(one * power).toFixed(1)));
  const last = Math.max(round.find((limit) => limit > strongest) ?? Infinity, usual);
  return [...new Set([least, usual, ...round])].filter((limit) => limit >= least && limit <= last).sort((a, b) => a - b);
}

// `chosen(event)` and `limited()` tell the other views.
class EventList {
  constructor(source, { chosen, limited, fail }, download) {
    Object.assign(this, { source, chosen, limited, fail, found: [], limit: null });
    this.slider = make("input", { type: "range", min: 0, "aria-label": "Lowest score", input: () => this.filter() });
    this.count = make("p", { role: "status" }, "Looking for events…");
    this.control = make("div", { class: "controls strictness", hidden: "" }, faint("Looser"), this.slider, faint("Stricter"));
    this.table = table(["when", "what", "score"], []);
    this.further = button("Show more", () => this.more().catch(fail), { class: "more" });
    this.list = make("div", { class: "list events", hidden: "" }, this.table, this.further);
    this.node = section("Events", this.count, this.control, this.list, download);
  }

  get shown() { return this.found.filter(({ score }) => score >= this.limit); }

  async load() {
    const page = await this.source.get("events");
    if (page.why) {
      this.count.textContent = page.why;
      return;
    }
    this.scores = unpack(page.scores);
    this.limits = limitsFor(page.least, page.usual, this.scores[0] ?? 0);
    Object.assign(this.slider, { max: this.limits.length - 1, value: this.limits.indexOf(page.usual) });
    this.control.hidden = !this.scores.length;
    this.add(page.found);
  }

  add(events) {
    for (const event of events) {
      const { when, kind, where, score } = event.told;
      const open = button(when, null, { class: "link" });
      const cells = [[open], [kind && make("span", { class: "kind" }, kind), where], [score]].map((cell) => make("td", {}, ...cell.filter(Boolean)));
      const own = { ...event, number: this.found.length, line: make("tr", { click: () => this.choose(own, true) }, ...cells) };
      this.found.push(own);
      this.table.tBodies[0].append(own.line);
    }
    this.filter();
  }

  async more() {
    const start = this.found.length;
    const page = await this.source.get("events", start);
    if (this.found.length !== start) return; // An earlier click has brought this page.
    this.add(page.found);
    this.found[start].line.querySelector("button").focus();
  }

  filter() {
    const limit = (this.limit = this.limits[this.slider.value]);
    const count = this.scores.filter((score) => score >= limit).length;
    for (const { line, score } of this.found) line.hidden = score < limit;
    this.list.hidden = !count;
    this.further.hidden = count <= this.found.length || !this.source.holds("events", this.found.length);
    this.count.replaceChildren(make("strong", {}, counted(count, "event")), ` with a score of ${limit.toLocaleString("en")} or more`);
    this.slider.setAttribute("aria-valuetext", this.count.textContent);
    this.limited();
  }

  choose(event, byHand) {
    this.table.querySelector("[aria-current]")?.removeAttribute("aria-current");
    event.line.setAttribute("aria-current", "true");
    this.chosen(event, byHand);
  }
}

// A table's culprits one above the other; a grid's map, and its strongest point.
class EventView {
  constructor(source, overview, player) {
    Object.assign(this, { source, overview, player, event: null });
    this.caption = make("h3", { role: "status" });
    this.map = new Stage("The data less what was expected");
    this.stages = [1, 2, 3].map((n) => new Stage(`Culprit ${n} against what was expected`));
    this.rest = make("div");
    this.node = player?.node ?? section("The event", this.map.node, ...this.stages.map((stage) => stage.node), this.rest);
    this.node.querySelector("h2").after(this.caption);
    this.node.hidden = !player;
    this.draw = latestOnly(() => this.event && !player && source.get("event", this.event.number), (found) => found && this.paint(found), (error) => {
      for (const stage of [this.map, ...this.stages]) stage.clear();
      this.node.ariaBusy = null;
      this.rest.replaceChildren(faint(error.message));
    });
  }

  choose(event) {
    const { when, kind, where } = (this.event = event).told;
    this.caption.replaceChildren(kind ? `${kind[0].toUpperCase()}${kind.slice(1)}: ${where} ` : `${where} `, make("span", { class: "faint" }, when));
    this.node.hidden = false;
    if (this.player) this.player.follow(event);
    else this.node.ariaBusy = "true";
  }

  async paint({ names, map, stretch, sample }) {
    const { event, overview: { plane, units, rows } } = this;
    const count = stretch?.data.length ?? 0;
    const culprit = (stage, k) => linePlot(stage, {
      ...stretch, units, heading: names[k], title: k === count - 1 ? rows.title : "", height: map ? 170 : [0, 340, 185, 135][count],
      shaded: [[event.start, event.end]],
      lines: [{ name: "expected", values: unpack(stretch.expected[k]), colour: colours().fit }, { name: "data", values: unpack(stretch.data[k]), colour: colours().ink, width: 1.5 }],
    });
    const others = stretch && !map && names.length > count && faint(`Also: ${names.slice(count).join(", ")}.`);
    const cut = stretch && stretch.at.at(-1) < event.end && faint("The event goes on beyond this stretch.");
    this.rest.replaceChildren(...[stretch && legend(["data", "given"], ["expected", "fit"], ["the event", "shade"]), others, cut, sample && strips(names, sample)].filter(Boolean));
    const values = unpack(map);
    const inBox = (_, n) => [n % plane.x.labels.length, Math.floor(n / plane.x.labels.length)].every((at, k) => at >= event.box[k][0] && at <= event.box[k][1]);
    await Promise.all([
      map && drawMap(this.map, plane, { values, scale: signedScale(values.filter(inBox)), units, name: "data − expected", bar: `data − expected${units && `, ${units}`}`, mark: event, tallest: 230 }),
      ...this.stages.map((stage, k) => (k < count ? culprit(stage, k) : stage.clear())),
    ]);
    this.node.ariaBusy = null;
  }
}

// With no order: each culprit on a scale of its own, with its usual range and what was expected.
function strips(names, sample) {
  const [data, expected, low, high] = ["data", "expected", "low", "high"].map((name) => unpack(sample[name]));
  const lines = names.map((name, k) => {
    const [first, last] = quantiles([data[k], expected[k], low[k], high[k]], 0, 1);
    const share = (value) => (100 * (value - first)) / (last - first || 1);
    const mark = (kind, from, to) => {
      const node = make("span", { class: kind });
      Object.assign(node.style, { left: `${share(from)}%`, width: to === undefined ? "" : `${share(to) - share(from)}%` });
      return Number.isFinite(from) && node;
    };
    const label = `Usually ${short(low[k])} to ${short(high[k])}`;
    const strip = make("div", { class: "strip", role: "img", title: label, "aria-label": label }, mark("usual", low[k], high[k]), mark("fit", expected[k]), mark("outlier", data[k]));
    return [name, strip, short(data[k]), short(expected[k])];
  });
  return make("div", { class: "strips" }, table(["column", "", "value", "expected"], lines),
    legend(["value", "outlier"], ["expected", "fit"], ["nine in ten samples", "usual"]));
}
