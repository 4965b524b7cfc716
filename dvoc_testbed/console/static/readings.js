// The table of units, which is also the legend, and the energy totals below it.

import { byId, html, setAttributes, setText } from "./dom.js";
import { energyText, inSI, measure } from "./measures.js";
import { openness, supplyOf } from "./parts.js";

const COLUMNS = ["f_hz", "v", "p", "q"];
const TOTALS = ["delivered", "curtailed", "shed", "unserved"];

export class Readings {
  constructor(units, onChoose) {
    this.rows = units.map((part) => {
      const cells = COLUMNS.map((key) => html("td", { "data-quantity": key }));
      const name = html("th", { scope: "row" }, html("button", { title: part.name }, part.name));
      const node = html("tr", { "data-unit": part.name }, name, ...cells);
      const gauge = html("td", { colspan: 2 }, html("div", { class: "gauge" }));
      const supply = html("tr", { class: "supply" }, html("td"), gauge, html("td", { colspan: 2 }));
      for (const row of part.supply ? [node, supply] : [node]) {
        row.style.setProperty("--colour", part.colour);
        row.onclick = () => onChoose(part.key);
        byId("readings").append(row);
      }
      return { part, cells, node, supply, button: name.firstChild };
    });
    if (units.some(({ table }) => table === "generators")) setText(byId("units-title"), "Units");
    byId("terminals").hidden = !units.some((unit) => unit.reads_behind_terminals);
    this.showHeadings();
    // One stop for the Tab key however many units there are; the arrow keys do the rest.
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

  /** A voltage carries its own unit, which depends on its bus. */
  showHeadings() {
    for (const key of ["p", "q"]) {
      setText(byId("headings").cells[1 + COLUMNS.indexOf(key)], inSI ? `${key}, ${measure(key).unit}` : key);
    }
  }

  show(state) {
    for (const { part, cells, node, supply } of this.rows) {
      const reading = part.readingIn(state) ?? {};
      const open = openness(reading) ?? "";
      setAttributes(node, { "data-open": open });
      COLUMNS.forEach((key, k) => {
        const write = part.measure(key)[key === "v" ? "text" : "figure"];
        setText(cells[k], reading.connected ? write(reading[key]) : k === 0 ? open : "");
      });
      const left = supplyOf(part, reading);
      supply.style.setProperty("--share", left?.share.toFixed(3) ?? 0);
      setText(supply.lastChild, left ? `${left.word} ${left.text()}` : "");
    }
    showEnergy(state.energy);
  }
}

function showEnergy(energy) {
  byId("energy").hidden = !energy;
  if (!energy) return;
  const totals = TOTALS.map((total) => energy[`${total}_kwh`] ?? NaN);
  const write = energyText(Math.max(...totals.filter(isFinite)));
  TOTALS.forEach((total, k) => setText(byId(total), isNaN(totals[k]) ? "" : write(totals[k])));
}
