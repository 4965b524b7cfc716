// The form that changes the chosen part, and the dispatcher's answer.

import { send } from "./connection.js";
import { byId, fixed, html, setText } from "./dom.js";

const VOLTAGE = { key: "v", label: "v, pu", range: [0.9, 1.1] };

/** A field that is left empty is not sent, unless it has a `usual` value. */
function fieldsOf(part, nominalHz) {
  const power = (key, low, high) => ({ key, label: `${key}, pu`, range: [low, high] });
  const rating = part.rating_pu;
  const demand = 2 * (Math.hypot(part.p, part.q) || 0.5);
  const fields = {
    inverter: [power("p", -rating, rating), power("q", -rating, rating), VOLTAGE],
    load: [power("p", 0, demand), power("q", -demand / 2, demand / 2)],
    source: [
      VOLTAGE,
      { key: "f_hz", label: "f, Hz", range: [nominalHz - 1, nominalHz + 1] },
      { key: "phase_jump_deg", label: "Phase jump, °", range: [-30, 30] },
    ],
    bus: [
      { key: "r_pu", label: "Fault r, pu", range: [0, 1], usual: 0.2 },
      { key: "x_pu", label: "Fault x, pu", range: [0, 1], usual: 0 },
      { key: "duration_s", label: "Duration, s", range: [0.01, 0.5], usual: 0.1 },
    ],
    line: [],
  };
  return fields[part.kind];
}

/** Anything but a plain number goes as text: the dispatcher reads units, and explains mistakes. */
function typed(text) {
  const plain = text.replace("−", "-");
  return Number.isFinite(Number(plain)) ? Number(plain) : plain;
}

function describe(part, reading) {
  if (part.kind === "bus") {
    const angle = fixed((reading.angle_rad * 180) / Math.PI, 1);
    const voltage = `${fixed(reading.v, 3)} pu of ${part.kv} kV at ${angle}°`;
    return `Bus · ${voltage}${reading.faulted ? " · faulted" : ""}`;
  }
  const what = {
    inverter: `${part.external ? "External" : part.law} · rated ${part.rating_pu} pu`,
    line: `From ${part.from}`,
    load: `Load at ${part.bus}`,
    source: `Source at ${part.bus}`,
  }[part.kind];
  if (!reading.connected) return `${what} · open${reading.cause ? `: ${reading.cause}` : ""}`;
  const shown = part.kind === "inverter" ? ["i"] : ["p", "q", "i"];
  return [what, ...shown.map((key) => `${key} ${fixed(reading[key], 3)}`)].join(" · ");
}

function verdict(reply, isPreview) {
  if (!reply.ok) return [reply.id == null ? "Failed" : "Refused", reply.error ?? ""];
  const settles = reply.frequency_hz == null ? "" : `Settles at ${fixed(reply.frequency_hz, 3)} Hz.`;
  const when = reply.at_s == null ? "" : ` at ${fixed(reply.at_s, 3)} s`;
  return [isPreview ? "Would be accepted" : `Applied${when}`, reply.note ?? settles];
}

export class Controls {
  #part;
  #fields = [];
  #state;
  #latest;

  constructor(grid, parts, onChoose) {
    this.nominalHz = grid.base.frequency_hz;
    for (const [table, members] of Map.groupBy(parts, (part) => part.table)) {
      const options = members.map(({ key, name }) => html("option", { value: key }, name));
      const label = table === "buses" ? "Buses, for a fault" : table[0].toUpperCase() + table.slice(1);
      byId("target").append(html("optgroup", { label }, ...options));
    }
    byId("target").onchange = ({ target }) => onChoose(target.value);
    byId("change").onsubmit = (event) => {
      event.preventDefault();
      this.#change(false);
    };
    byId("preview").onclick = () => this.#change(true);
    byId("breaker").onclick = ({ target }) => this.ask({ type: target.value, target: this.#part.name });
    byId("rebalance").onclick = () => this.ask({ type: "dispatch" });
  }

  choose(part) {
    this.#part = part;
    this.#fields = fieldsOf(part, this.nominalHz).map((field) => this.#withInputs(field));
    byId("fields").replaceChildren(...this.#fields.flatMap((field) => field.nodes));
    byId("target").value = part.key;
    byId("controls").style.setProperty("--colour", part.colour ?? "");
    byId("apply").hidden = byId("preview").hidden = part.kind === "line";
    byId("breaker").hidden = part.kind === "bus";
    setText(byId("apply"), part.kind === "bus" ? "Apply fault" : "Apply");
    this.show(this.#state);
  }

  #withInputs(field) {
    const { key, label, range, usual } = field;
    const step = 10 ** Math.floor(Math.log10((range[1] - range[0]) / 40));
    const [min, max] = range.map((end) => Number((Math.round(end / step) * step).toPrecision(12)));
    const slider = html("input", { type: "range", min, max, step, "aria-label": `${label}, slider` });
    const box = html("input", { id: `field-${key}`, spellcheck: false, value: usual ?? "" });
    if (usual !== undefined) slider.value = usual;
    slider.oninput = () => (box.value = slider.value);
    box.oninput = () => typeof typed(box.value) === "number" && (slider.value = typed(box.value));
    return { ...field, slider, box, nodes: [html("label", { for: box.id }, label), slider, box] };
  }

  async #change(isPreview) {
    const filled = this.#fields.filter(({ box }) => box.value.trim());
    const sent = filled.map(({ box }) => box.value);
    const values = Object.fromEntries(filled.map(({ key, box }) => [key, typed(box.value)]));
    const type = this.#part.kind === "bus" ? "fault" : "set";
    const reply = await this.ask({ type, target: this.#part.name, ...values }, isPreview);
    if (!reply.ok || isPreview || type === "fault") return;
    filled.forEach(({ box }, k) => box.value === sent[k] && (box.value = ""));
  }

  async ask(command, isPreview = false) {
    const { type, target, ...values } = command;
    const pairs = Object.entries(values).map(([key, value]) => `${key}=${value}`);
    const what = [type === "dispatch" ? "rebalance" : type, target, ...pairs].join(" ").trim();
    const wait = type === "close" ? "Two live islands are joined only once they are in step." : "";
    this.#latest = command;
    showAnswer("", what, "Waiting", wait);
    const reply = await send({ ...command, dry_run: isPreview });
    // An earlier command that is answered late is not hidden if it failed.
    if (this.#latest === command || !reply.ok) {
      showAnswer(reply.ok ? "good" : "bad", what, ...verdict(reply, isPreview));
    }
    return reply;
  }

  show(state) {
    this.#state = state;
    const reading = state && this.#part.readingIn(state);
    const isOpen = reading?.connected === false;
    setText(byId("reading"), reading ? describe(this.#part, reading) : "No reading yet");
    setText(byId("breaker"), isOpen ? "Close breaker" : "Open breaker");
    byId("breaker").value = isOpen ? "close" : "open";
    for (const { key, box, slider } of this.#fields.filter((field) => !field.box.value)) {
      const setpoint = reading?.setpoint?.[key];
      box.placeholder = setpoint === undefined ? "" : fixed(setpoint, 4);
      const present = setpoint ?? reading?.[key];
      if (present !== undefined && !slider.matches(":active")) slider.value = present;
    }
  }
}

function showAnswer(level, what, headline, detail) {
  byId("answer").dataset.level = level;
  byId("answer").replaceChildren(html("p", {}, html("strong", {}, headline), `: ${what}`), html("p", {}, detail));
}
