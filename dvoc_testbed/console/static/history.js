// The samples, set-points and events of one run.

const READINGS = ["v", "angle_rad", "f_hz", "p", "q", "i", "i_angle_rad"];
/** These mean something with the breaker open too. */
const SUPPLIES = ["soc", "available"];
const QUANTITIES = [...READINGS, ...SUPPLIES];
const MOST_VALUES = 5e6;
const MOST_ROWS = 48_000;
const MOST_TARGETS = 1000;
const GAP_IN_SAMPLES = 2.5;

/** At the unit's terminals. Its current follows from its own p + jq = v·conj(i), which a fault leaves readable. */
function readingsIn(samples, row) {
  const own = (key) => samples[key]?.[row];
  const supplies = Object.fromEntries(SUPPLIES.map((key) => [key, own(key)]));
  if (!(own("v") > 0)) return supplies;
  return {
    ...supplies,
    ...Object.fromEntries(READINGS.map((key) => [key, own(`terminal.${key}`) ?? own(key)])),
    i: Math.hypot(own("p"), own("q")) / own("v"),
    i_angle_rad: own("angle_rad") - Math.atan2(own("q"), own("p")),
  };
}

export class History {
  time = [];
  /** Each entry has all set-points, from a time between its `after_s` and its `time_s`. */
  targets = [];
  notices = [];

  constructor(names, run) {
    this.names = names;
    this.run = run;
    /** By quantity and unit. Null where nothing was heard or the breaker was open. */
    this.columns = Object.fromEntries(QUANTITIES.map((key) => [key, names.map(() => [])]));
  }

  get start() {
    return this.time[0] ?? 0;
  }

  get end() {
    return this.time.at(-1) ?? 0;
  }

  addSamples({ time_s, inverters, generators }) {
    const units = { ...inverters, ...generators };
    const { time } = this;
    const spacing = Math.max(time_s[1] - time_s[0] || 0, time.at(-1) - time.at(-2) || 0);
    if (time.length && spacing && time_s[0] - this.end > GAP_IN_SAMPLES * spacing) {
      this.#addRow(this.end + spacing, {}, 0);
    }
    time_s.forEach((at, row) => {
      if (!time.length || at > this.end) this.#addRow(at, units, row);
    });
    this.#thinOldest();
  }

  #addRow(at, units, row) {
    this.time.push(at);
    this.names.forEach((name, index) => {
      const readings = readingsIn(units[name] ?? {}, row);
      for (const key of QUANTITIES) this.columns[key][index].push(readings[key] ?? null);
    });
  }

  /** When it is full, the newest three quarters stay whole, and all before them shrink to an eighth. */
  #thinOldest() {
    const { time } = this;
    const room = Math.min(MOST_ROWS, MOST_VALUES / (QUANTITIES.length * this.names.length));
    if (time.length < room) return;
    const old = time.length - Math.floor(0.75 * room);
    // A power of two, so that what was thinned before stays evenly spaced.
    const every = 2 ** Math.ceil(Math.log2((time[old] - time[0]) / (room / 8)));
    const isLast = (k) => Math.floor(time[k] / every) < Math.floor(time[k + 1] / every);
    const kept = [...Array(old).keys()].filter((k) => k === 0 || isLast(k));
    for (const column of [time, ...Object.values(this.columns).flat()]) {
      column.splice(0, old, ...kept.map((k) => column[k]));
    }
  }

  addTargets({ after_s, time_s, inverters, generators }) {
    if (time_s <= this.targets.at(-1)?.time_s) return;
    const units = { ...inverters, ...generators };
    this.targets.push({ after_s, time_s, setpoints: this.names.map((name) => units[name]?.setpoint) });
    if (this.targets.length > MOST_TARGETS) this.targets.shift();
  }

  /** The set-points as steps. A change is seen a little late; its event says just when it was. */
  steps() {
    return this.targets.map(({ after_s, time_s, setpoints }) => {
      const event = this.notices.findLast((n) => n.time_s >= after_s && n.time_s <= time_s);
      return { from: after_s === undefined ? this.start : (event?.time_s ?? time_s), setpoints };
    });
  }

  setpointsAt(at) {
    const steps = this.steps();
    return (steps.findLast((step) => step.from <= at) ?? steps[0])?.setpoints ?? [];
  }

  /** The last sample at or before a time, or else the first. */
  indexAt(at) {
    let [low, high] = [0, this.time.length - 1];
    while (low < high) {
      const middle = Math.ceil((low + high) / 2);
      if (this.time[middle] <= at) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** Of "v" or "i", in the frame that turns at nominal frequency. */
  phasor(unit, index, key = "v") {
    const size = this.columns[key][unit][index] ?? null;
    const angles = key === "v" ? this.columns.angle_rad : this.columns.i_angle_rad;
    return size === null ? null : { size, angle: angles[unit][index] };
  }

  copy() {
    return Object.assign(new History(this.names, this.run), structuredClone({ ...this }));
  }
}
