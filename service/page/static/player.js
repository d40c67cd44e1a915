// Plays a video's input, background and mask side by side, fetching a batch of frames ahead.
"use strict";

class Player {
  constructor(source, { film, rows, has_data }, fail) {
    Object.assign(this, { source, film, fail, count: rows.count, step: film.step ?? 1, batches: new Map(), row: 0 });
    const titles = [has_data ? "Input" : "Background and objects", "Background", "Mask"];
    this.canvases = titles.map((title) => make("canvas", { width: film.width, height: film.height, role: "img", "aria-label": title }));
    this.toggle = button("Play", () => (this.playing ? this.pause() : this.play()), { class: "primary" });
    this.replay = button("Watch the event", () => this.seek(this.event.start).then(() => this.play(this.event.end)), { hidden: "" });
    this.slider = make("input", {
      type: "range", min: 0, max: this.count - 1, step: this.step, value: 0, "aria-label": "Frame",
      input: () => this.seek(Number(this.slider.value)),
    });
    this.caption = make("output", { "aria-live": "off" });
    this.draw = latestOnly((row) => this.batch(row), (batch, row, mark) => this.paint(batch, row, mark), (error) => {
      this.pause();
      fail(error);
    });
    this.node = section("Video",
      make("div", { class: "panels film" }, ...titles.map((title, n) => make("figure", {}, make("figcaption", {}, title), this.canvases[n]))),
      make("div", { class: "controls" }, this.toggle, this.replay, this.slider, this.caption));
  }

  batch(row) {
    const length = this.film.batch * this.step;
    const start = row - (row % length);
    if (!this.batches.has(start)) {
      const loading = this.source.get("frames", start).then(async (batch) => {
        const images = batch.sheets.map((src) => Object.assign(new Image(), { src }));
        await Promise.all(images.map((image) => image.decode()));
        return { ...batch, images };
      });
      loading.catch(() => this.batches.delete(start));
      this.batches.set(start, loading);
      if (this.batches.size > 12) this.batches.delete(this.batches.keys().next().value);
    }
    return this.batches.get(start);
  }

  paint({ rows, labels, images }, row, mark) {
    const n = nearest(rows, row);
    this.canvases.forEach((canvas, k) => {
      const pen = canvas.getContext("2d");
      pen.drawImage(images[k], 0, -n * this.film.height);
      Object.assign(pen, { strokeStyle: "#ff3d71", lineWidth: Math.max(this.film.width / 160, 1) });
      if (this.during(row)) {
        const [[left, right], [top, bottom]] = this.event.box;
        pen.strokeRect(left + 0.5, top + 0.5, right - left, bottom - top);
      }
      if (!mark || rows[n] !== row) return;
      pen.beginPath();
      pen.arc(mark.x + 0.5, mark.y + 0.5, Math.max(this.film.width / 36, 3), 0, 2 * Math.PI);
      pen.stroke();
    });
    this.caption.textContent = `Frame ${labels[n]}`;
  }

  seek(row, mark) {
    this.slider.value = this.row = row;
    return this.draw(row, mark);
  }

  during(row) { return this.event && row >= this.event.start && row <= this.event.end; }

  // Goes to an event's peak. Its box is drawn while it lasts.
  follow(event) {
    this.pause();
    Object.assign(this, { event }).replay.hidden = false;
    return this.seek(event.row);
  }

  async play(last = Infinity) {
    const own = (this.playing = {});
    this.toggle.textContent = "Pause";
    while (this.playing === own && this.node.isConnected) {
      if (this.row >= last) return this.pause();
      const due = performance.now() + (1000 * this.step) / this.film.rate;
      await this.seek(this.row + this.step < this.count ? this.row + this.step : 0);
      for (const ahead of [1, 2]) this.batch((this.row + ahead * this.film.batch * this.step) % this.count).catch(() => {});
      await new Promise((resume) => { setTimeout(resume, due - performance.now()); });
    }
  }

  pause() {
    this.playing = null;
    this.toggle.textContent = "Play";
  }
}
