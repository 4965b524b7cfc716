// Keeps track of what is drawn where, so that symbols and labels can find empty room.

const CELL_PX = 3;

export class Occupancy {
  constructor(width, height) {
    this.columns = Math.ceil(width / CELL_PX);
    this.rows = Math.ceil(height / CELL_PX);
    this.used = new Uint8Array(this.columns * this.rows);
  }

  /** Visits the cells under a box, which is given by its middle. Those off the page are −1. */
  #visit({ x, y }, width, height, visit) {
    const cell = (px) => Math.floor(px / CELL_PX);
    for (let row = cell(y - height / 2); row <= cell(y + height / 2); row++) {
      for (let column = cell(x - width / 2); column <= cell(x + width / 2); column++) {
        const within = row >= 0 && row < this.rows && column >= 0 && column < this.columns;
        visit(within ? row * this.columns + column : -1);
      }
    }
  }

  mark(middle, width, height = width) {
    this.#visit(middle, width, height, (cell) => cell >= 0 && (this.used[cell] = 1));
  }

  markLine(from, to, width) {
    const steps = Math.ceil(Math.hypot(to.x - from.x, to.y - from.y) / CELL_PX);
    for (let k = 0; k <= steps; k++) this.mark(between(from, to, k / (steps || 1)), width);
  }

  /** How many cells under a box are used already, or are off the page. */
  clutter(middle, width, height = width) {
    let count = 0;
    this.#visit(middle, width, height, (cell) => (count += cell < 0 || this.used[cell]));
    return count;
  }

  /** The first empty place for a box next to a point, trying first in one direction. */
  roomBeside(point, gap, width, height, direction) {
    for (const eighths of [0, 4, 2, -2, 1, -1, 3, -3]) {
      const angle = (Math.round(direction / (Math.PI / 4)) + eighths) * (Math.PI / 4);
      const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
      const middle = {
        x: point.x + gap * cos + (Math.round(cos) * width) / 2,
        y: point.y + gap * sin + (Math.round(sin) * height) / 2,
      };
      if (this.clutter(middle, width, height) === 0) return middle;
    }
    return null;
  }
}

export const between = (from, to, share) => ({
  x: from.x + share * (to.x - from.x),
  y: from.y + share * (to.y - from.y),
});

export const towards = (from, angle, distance) => ({
  x: from.x + distance * Math.cos(angle),
  y: from.y + distance * Math.sin(angle),
});
