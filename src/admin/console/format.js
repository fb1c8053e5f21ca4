// Numbers and the API's names, as people read them.

const WHOLE = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const PERCENT = new Intl.NumberFormat("en", { style: "percent", maximumFractionDigits: 1 });
const ROUNDED = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const SIZES = ["bytes", "KiB", "MiB", "GiB", "TiB"];

export const MODES = { live: "Live", test: "Test" };

/** @param {number} count */
export const whole = (count) => WHOLE.format(count);

/** @param {number} count */
export const compact = (count) => COMPACT.format(count);

/**
 * Never rounds some to none, or most to all.
 * @param {number} part
 * @param {number} all
 */
export function percent(part, all) {
  const share = part / Math.max(all, 1);
  if (share > 0 && share < 0.001) return "<0.1%";
  return PERCENT.format(share < 1 ? Math.min(share, 0.999) : share);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number | null | undefined} milliseconds */
export function latency(milliseconds) {
  return typeof milliseconds === "number" ? `${ROUNDED.format(milliseconds)} ms` : "–";
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZES.length - 1);
  return `${ROUNDED.format(bytes / 1024 ** power)} ${SIZES[power]}`;
}

/** @param {string} window */
export const per = (window) => `per ${window.replace(/^1 /, "")}`;

/** @param {{max: number, window: string}} limit */
export const rate = ({ max, window }) => `${whole(max)} ${per(window)}`;

/** @param {string} name Such as `read_only`. */
export function spelledOut(name) {
  return name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");
}
