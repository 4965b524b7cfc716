// The table of inverters, which is also the legend, and the lists of events past and to come.

import { byId, fixed, html, setText } from "./dom.js";

const COLUMNS = ["f_hz", "v", "p", "q"];

export class Readings {
  constructor(inverters, onChoose) {
    this.rows = inverters.map((part) => {
      const cells = COLUMNS.map((key) => html("td", { "data-quantity": key }));
      const name = html("th", { scope: "row" }, html("button", { title: part.name }, part.name));
      const node = html("tr", { "data-inverter": part.name }, name, ...cells);
      node.style.setProperty("--colour", part.colour);
      node.onclick = () => onChoose(part.key);
      return { part, cells, node, button: name.firstChild };
    });
    byId("readings").append(...this.rows.map(({ node }) => node));
    // One stop for the Tab key however many inverters there are; the arrow keys do the rest.
    byId("readings").onkeydown = (event) => {
      const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
      const next = this.rows[this.rows.findIndex(({ button }) => button === event.target) + step];
      if (!next) return;
      event.preventDefault();
      next.button.focus();
      onChoose(next.part.key);
    };
  }

  choose(chosen) {
    for (const { part, node, button } of this.rows) {
      node.classList.toggle("chosen", part === chosen);
      button.tabIndex = part === chosen ? 0 : -1;
      if (part === chosen) node.scrollIntoView({ block: "nearest", container: "nearest" });
    }
  }

  show(state) {
    for (const { part, cells, node } of this.rows) {
      const reading = part.readingIn(state);
      node.classList.toggle("open", reading?.connected === false);
      COLUMNS.forEach((key, k) => {
        const blank = reading && k === 0 ? "open" : "";
        setText(cells[k], reading?.connected ? fixed(reading[key], 3) : blank);
      });
    }
  }
}

export class Events {
  #rows = new Map();

  constructor(onChoose) {
    this.onChoose = onChoose;
  }

  /** Rows that are there already stay, so that the keyboard keeps its place among them. */
  show({ run, notices }) {
    const wanted = new Map(notices.map((notice) => [`${run} ${notice.number}`, notice]));
    for (const [key, row] of this.#rows) {
      if (wanted.has(key)) continue;
      row.remove();
      this.#rows.delete(key);
    }
    for (const [key, { time_s, level, text }] of wanted) {
      if (this.#rows.has(key)) continue;
      const when = html("span", { class: "muted" }, `${fixed(time_s, 2)} s`);
      const button = html("button", {}, when, html("span", { class: level === "warning" ? "warn" : "" }, text));
      button.onclick = () => this.onChoose(time_s);
      this.#rows.set(key, html("li", {}, button));
      byId("log").prepend(this.#rows.get(key));
    }
  }
}

export class Scheduled {
  #rows = new Map();

  constructor(onCancel) {
    this.onCancel = onCancel;
  }

  /** The latest first, so that the list runs on into the events below it. */
  show(commands) {
    const wanted = new Map(commands.toReversed().map((command) => [JSON.stringify(command), command]));
    if (String([...wanted.keys()]) === String([...this.#rows.keys()])) return;
    this.#rows = new Map([...wanted].map(([key, command]) => [key, this.#rows.get(key) ?? this.#row(command)]));
    byId("scheduled").replaceChildren(...this.#rows.values());
    byId("scheduled").scrollTop = byId("scheduled").scrollHeight;
  }

  #row({ id, at_s, text }) {
    const button = html("button", { "aria-label": `Cancel ${text}` }, "Cancel");
    button.onclick = () => this.onCancel(id);
    const when = html("span", { class: "muted" }, `${fixed(at_s, 2)} s`);
    return html("li", { title: `Scheduled under the id ${id}` }, when, html("em", {}, text), button);
  }
}
