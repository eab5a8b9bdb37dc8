// Gives an incident's plots one cursor and one zoom, by pointer and by keyboard.
"use strict";

const FEWEST_STEPS_SHOWN = 4;
const LEAST_DRAG_PIXELS = 8;

class Signal {
  constructor(element) {
    this.element = element;
    this.svg = element.querySelector("svg");
    this.texts = JSON.parse(element.dataset.values);
    this.low = Number(element.dataset.low);
    this.high = Number(element.dataset.high);
    this.bounds = element.dataset.threshold ? [0, Number(element.dataset.threshold)] : [];
    this.labels = [...element.querySelectorAll(".top, .bottom")].map((label) => label.textContent);
  }

  // Shows the steps from x = left to right, and fits the scale to the rows among them.
  zoom(left, right, rows) {
    const known = rows.map((row) => this.texts[row]).filter((text) => text !== null);
    const values = [...known.map(Number), ...this.bounds];
    const [low, high] = [Math.min(...values), Math.max(...values)];
    let [top, height, labels] = [0, 100, this.labels];
    if (rows.length < this.texts.length && high > low) {
      const y = (value) => (100 * (this.high - value)) / (this.high - this.low);
      [top, height, labels] = [y(high), y(low) - y(high), [high, low]];
    }
    this.svg.setAttribute("viewBox", [left - 0.5, top - height / 10, right - left + 1, 1.2 * height].join(" "));
    this.element.querySelector(".top").textContent = labels[0];
    this.element.querySelector(".bottom").textContent = labels[1];
  }

  point(x, row) {
    this.svg.querySelector(".cursor").setAttribute("d", `M${x} -10V110`);
    this.element.querySelector(".value").textContent = this.texts[row] ?? "unknown";
  }

  select(from, to) {
    this.svg.querySelector(".selection").setAttribute("d", from === null ? "" : `M${from} -10H${to}V110H${from}z`);
  }
}

class Timeline {
  constructor(root) {
    this.root = root;
    this.steps = JSON.parse(root.dataset.steps);
    this.first = Math.min(...this.steps);
    this.xs = this.steps.map((step) => step - this.first);
    this.width = Math.max(...this.xs);
    this.signals = [...root.querySelectorAll(".signal")].map((element) => new Signal(element));
    this.slider = root.querySelector("input");
    this.drag = null;

    this.slider.addEventListener("input", () => this.point(Number(this.slider.value)));
    for (const button of root.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", () => this.zoomBy(Number(button.dataset.zoom) || Infinity));
    }
    for (const { svg } of this.signals) this.listenTo(svg);
    for (const control of root.querySelectorAll("[hidden]")) control.hidden = false;
    this.zoom(0, this.width);
    this.point(Number(this.slider.value));
  }

  listenTo(svg) {
    const xOf = (event) => {
      const box = svg.getBoundingClientRect();
      const x = this.left - 0.5 + ((event.clientX - box.left) / box.width) * (this.right - this.left + 1);
      return Math.min(Math.max(x, this.left), this.right);
    };
    const endDrag = () => {
      this.drag = null;
      for (const signal of this.signals) signal.select(null);
    };
    svg.addEventListener("pointerdown", (event) => {
      this.drag = { x: xOf(event), pixel: event.clientX };
      svg.setPointerCapture(event.pointerId);
      this.point(this.rowNearest(this.drag.x));
    });
    svg.addEventListener("pointermove", (event) => {
      this.point(this.rowNearest(xOf(event)));
      if (this.drag) for (const signal of this.signals) signal.select(this.drag.x, xOf(event));
    });
    svg.addEventListener("pointerup", (event) => {
      if (this.drag && Math.abs(event.clientX - this.drag.pixel) >= LEAST_DRAG_PIXELS) {
        const ends = [this.drag.x, xOf(event)];
        this.zoom(Math.min(...ends), Math.max(...ends));
      }
      endDrag();
    });
    svg.addEventListener("pointercancel", endDrag);
  }

  rowNearest(x) {
    const distances = this.xs.map((each) => Math.abs(each - x));
    return distances.indexOf(Math.min(...distances));
  }

  // Moves the cursor, and the view with it if it would leave that.
  point(row) {
    const x = this.xs[row];
    const shift = x - Math.min(Math.max(x, this.left), this.right);
    if (shift) this.zoom(this.left + shift, this.right + shift);
    this.slider.value = row;
    this.slider.setAttribute("aria-valuetext", `step ${this.steps[row]}`);
    this.root.querySelector(".step").textContent = this.steps[row];
    for (const signal of this.signals) signal.point(x, row);
  }

  zoomBy(factor) {
    const centre = this.xs[this.slider.value];
    const half = Math.min(factor * (this.right - this.left), 2 * this.width) / 2 || 0;
    this.zoom(centre - half, centre + half);
  }

  zoom(left, right) {
    const span = Math.min(Math.max(Math.round(right - left), FEWEST_STEPS_SHOWN), this.width);
    this.left = Math.min(Math.max(Math.round(left), 0), this.width - span);
    this.right = this.left + span;

    const rows = [...this.xs.keys()].filter((row) => this.xs[row] >= this.left && this.xs[row] <= this.right);
    for (const signal of this.signals) signal.zoom(this.left, this.right, rows);
    const labels = this.root.querySelectorAll(".axis span");
    labels.forEach((label, at) => {
      label.textContent = this.first + Math.round(this.left + (span * at) / (labels.length - 1));
    });
  }
}

function startTimeline() {
  const root = document.getElementById("timeline");
  if (root && !root.timeline) root.timeline = new Timeline(root);
}

startTimeline();
