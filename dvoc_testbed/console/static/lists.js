// The lists of trips, and of events past and to come.

import { byId, html } from "./dom.js";
import { timeText } from "./measures.js";
import { openness } from "./parts.js";

export class Trips {
  #shown = "";

  constructor(parts, onChoose) {
    Object.assign(this, { parts, onChoose });
  }

  show(state) {
    const tripped = this.parts.filter((part) => openness(part.readingIn(state) ?? {}) === "tripped");
    const trips = tripped.map((part) => [part.key, part.name, part.readingIn(state).cause]);
    if (this.#shown === JSON.stringify(trips)) return;
    this.#shown = JSON.stringify(trips);
    byId("trips").replaceChildren(...trips.map((trip) => this.#row(...trip)));
  }

  #row(key, name, cause) {
    const button = html("button", {}, html("strong", {}, name), ` is tripped: ${cause}`);
    button.onclick = () => this.onChoose(key);
    return html("li", {}, button);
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
      const when = html("span", { class: "muted" }, timeText(time_s, 2));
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
    const when = html("span", { class: "muted" }, timeText(at_s, 2));
    return html("li", { title: `Scheduled under the id ${id}` }, when, html("em", {}, text), button);
  }
}
