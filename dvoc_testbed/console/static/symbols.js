// How each part of the grid is drawn. A part lies along its own x axis, from its (first) bus.

import { fixed, setAttributes, setText, svg } from "./dom.js";
import { between } from "./paper.js";
import { theme } from "./theme.js";

const USUAL_VOLTAGES = [0.9, 1.1];
const DEAD_BELOW_PU = 0.05;
const SMALLEST_FLOW_PU = 0.005;
const LONGEST_NAME = 16;
const SINE = "M-6.5 0Q-3.25-10 0 0T6.5 0";

const SHAPES = {
  inverter: () => [svg("circle", { class: "symbol", r: 13 }), svg("path", { class: "sign", d: SINE })],
  source: () => [
    svg("rect", { class: "symbol", x: -12, y: -12, width: 24, height: 24, rx: 2 }),
    svg("path", { class: "sign", d: "M-7 0L0-7L7 0L0 7ZM-7-7L7 7M7-7L-7 7" }),
  ],
  load: () => [svg("path", { class: "symbol", d: "M-6-8L8 0L-6 8Z" })],
  transformer: () => [
    ...[-4.5, 4.5].map((cx) => svg("circle", { class: "coils", cx, r: 7.5 })),
    svg("path", { class: "wire", "stroke-width": 2, d: "M0-6A7.5 7.5 0 0 1 0 6" }),
  ],
  bus: () => [
    svg("circle", { class: "symbol", r: 5 }),
    svg("path", { class: "bolt", d: "M0 0L7-13L2-14L12-29L21-29L13-19L19-17Z" }),
  ],
};

const placed = ({ x, y }, degrees, scale) =>
  `translate(${x.toFixed(1)} ${y.toFixed(1)}) rotate(${degrees.toFixed(1)}) scale(${scale.toFixed(2)})`;

export class PartSymbol {
  constructor(part) {
    this.part = part;
    const { kind, name } = part;
    this.caption = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name;
    this.reach = svg("path", { class: "reach" });
    const shape = part.transformer ? "transformer" : kind;
    this.shape = svg("g", part.transformer ? { class: shape } : {}, ...(SHAPES[shape]?.() ?? []));
    this.node = svg("g", { class: `part ${kind}`, "data-part": part.key }, svg("title", {}, name), this.reach);
    if (kind !== "bus") {
      this.wire = svg("path", { class: "wire" });
      this.arrow = svg("path", { class: "arrow", d: "M-5-6L6 0L-5 6L-2.5 0Z" });
      this.breaker = svg("rect", { class: "breaker", x: -3.5, y: -3.5, width: 7, height: 7 });
      this.node.append(this.wire, this.arrow, this.breaker);
    }
    this.name = svg("tspan", { class: "name" }, this.caption);
    this.figure = svg("tspan", { class: "figure" });
    this.label = svg("text", {}, this.name, this.figure);
    this.node.append(this.shape, this.label);
    if (part.colour) this.node.style.setProperty("--colour", part.colour);
  }

  /** A bus is at `from`. A line runs to `to`. Anything else stands at `to`. */
  place(from, to, scale) {
    const { kind, transformer } = this.part;
    const degrees = (Math.atan2(to.y - from.y, to.x - from.x) * 180) / Math.PI;
    const length = Math.hypot(to.x - from.x, to.y - from.y);
    const anchor = kind === "line" ? between(from, to, 0.58) : to;
    Object.assign(this, { from, to, scale, degrees, anchor });
    const d = `M${from.x} ${from.y}L${to.x} ${to.y}`;
    setAttributes(this.reach, { d });
    setAttributes(this.shape, { transform: placed(anchor, transformer || kind === "load" ? degrees : 0, scale) });
    if (kind === "bus") return;
    const share = kind === "line" ? Math.min(0.25, (22 * scale) / length) : 0.38;
    setAttributes(this.wire, { d });
    setAttributes(this.breaker, { transform: placed(between(from, to, share), degrees, Math.max(scale, 0.8)) });
  }

  /** The label's width and height: the name over the figure, or either alone. */
  labelSize({ name, figure }, measure) {
    const widths = [name && measure(this.caption), figure && measure(this.part.kind === "bus" ? "0.000" : "−0.00")];
    return [Math.max(...widths.map((width) => width || 0)), widths.filter(Boolean).length * theme.rem];
  }

  placeLabel(middle, { name, figure } = {}) {
    this.label.style.display = middle ? "" : "none";
    this.showsFigure = Boolean(middle && figure);
    if (!middle) return;
    const { rem } = theme;
    const baseline = middle.y + 0.3 * rem;
    const spread = name && figure ? rem / 2 : 0;
    setAttributes(this.name, { x: middle.x, y: baseline - spread, display: name ? "inline" : "none" });
    setAttributes(this.figure, { x: middle.x, y: baseline + spread, display: figure ? "inline" : "none" });
  }

  /** `heavy` is the power that is drawn as the thickest line. */
  show(reading, heavy) {
    const figure = this.part.kind === "bus" ? this.#showVoltage(reading) : this.#showFlow(reading, heavy);
    if (this.showsFigure) setText(this.figure, figure);
  }

  #showVoltage({ v, faulted }) {
    const { classList } = this.node;
    classList.toggle("dead", v < DEAD_BELOW_PU);
    classList.toggle("astray", v >= DEAD_BELOW_PU && (v < USUAL_VOLTAGES[0] || v > USUAL_VOLTAGES[1]));
    classList.toggle("faulted", faulted);
    return fixed(v, 3);
  }

  #showFlow({ p, connected }, heavy) {
    const { kind, transformer } = this.part;
    const weight = Math.round(10 * Math.sqrt(Math.min(1, Math.abs(p) / heavy))) / 10;
    const flows = kind === "line" && !transformer && weight > 0 && Math.abs(p) >= SMALLEST_FLOW_PU;
    this.node.classList.toggle("open", !connected);
    this.node.classList.toggle("light", weight < 0.4);
    setAttributes(this.wire, { "stroke-width": Math.max(1, (1.2 + 2.8 * weight) * this.scale).toFixed(1) });
    setAttributes(this.arrow, {
      transform: placed(this.anchor, this.degrees + (p < 0 ? 180 : 0), flows * this.scale * (0.75 + 0.6 * weight)),
    });
    if (!connected) return "open";
    return fixed(kind === "line" && !transformer ? Math.abs(p) : p, Math.abs(p) < 10 ? 2 : 1);
  }
}
