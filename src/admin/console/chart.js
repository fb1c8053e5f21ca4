// Usage over time: totals, a bar for each period, and the same figures as a table.

import { remembered } from "./address.js";
import { get } from "./api.js";
import { fill, h, select, table } from "./dom.js";
import { compact, counted, latency, percent, whole } from "./format.js";

/** @typedef {{start: string, requests: number, errors: number, latency_p50_ms?: number | null, latency_p99_ms?: number | null}} Bucket */

/**
 * @typedef {object} Usage
 * @property {string} period
 * @property {number[]} starts Of every period asked for; `data` has only those with traffic.
 * @property {Bucket[]} data
 * @property {{requests: number, errors: number}} totals
 * @property {Record<string, number>} errors_by_code
 * @property {import("./meters.js").Limit[]} [limits]
 * @property {import("./meters.js").BusyKey[]} [busiest_keys]
 * @property {import("./meters.js").BusyTenant[]} [busiest_tenants]
 */

/**
 * @typedef {object} Period
 * @property {string} label
 * @property {number} count
 * @property {Intl.DateTimeFormatOptions} format
 * @property {(now: Date, back: number) => number} start The start of the bucket `back` before now's.
 */

const HOUR = 3_600_000;
const DAY = 24 * HOUR;

/** @type {Record<string, Period>} */
const PERIODS = {
  hourly: {
    label: "Last 24 hours",
    count: 24,
    format: { hour: "2-digit", minute: "2-digit", hourCycle: "h23" },
    start: (now, back) => (Math.floor(now.getTime() / HOUR) - back) * HOUR,
  },
  daily: {
    label: "Last 30 days",
    count: 30,
    format: { month: "short", day: "numeric" },
    start: (now, back) => (Math.floor(now.getTime() / DAY) - back) * DAY,
  },
  monthly: {
    label: "Last 12 months",
    count: 12,
    format: { month: "short", year: "numeric" },
    start: (now, back) => Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back),
  },
};

/** @param {() => void} change */
export function periodFilter(change) {
  const labels = Object.entries(PERIODS).map(([name, { label }]) => [name, label]);
  const choice = select(Object.fromEntries(labels), { "aria-label": "Period", change });
  choice.value = "daily";
  return remembered("period", choice);
}

/**
 * @param {string} path
 * @param {string} period
 * @param {import("./api.js").Query} [filters]
 * @returns {Promise<Usage>}
 */
export async function loadUsage(path, period, filters) {
  const { count, start } = PERIODS[period];
  const now = new Date();
  const starts = Array.from({ length: count }, (_, index) => start(now, count - 1 - index));
  const from = new Date(starts[0]).toISOString();
  return { ...(await get(path, { ...filters, period, from })), period, starts };
}

/** @param {Usage} usage */
export function traffic({ period, starts, data, totals }) {
  if (data.length === 0) return [h("p", { class: "empty" }, "No requests in this period.")];
  const format = new Intl.DateTimeFormat("en", { ...PERIODS[period].format, timeZone: "UTC" });
  /** @param {Bucket} bucket */
  const label = (bucket) => format.format(new Date(bucket.start));
  const buckets = starts.map(
    (start) =>
      data.find((bucket) => Date.parse(bucket.start) === start) ?? {
        start: new Date(start).toISOString(),
        requests: 0,
        errors: 0,
      },
  );
  return [
    h("div", { class: "usage" }, headline(totals, data), chart(buckets, label)),
    figures(data, label),
  ];
}

/**
 * @param {{requests: number, errors: number}} totals
 * @param {Bucket[]} data
 */
function headline({ requests, errors }, data) {
  const stats = {
    Requests: whole(requests),
    Errors: whole(errors),
    "Error rate": percent(errors, requests),
    "Highest p99": latency(Math.max(...data.map((bucket) => bucket.latency_p99_ms ?? 0))),
  };
  return h(
    "dl",
    { class: "stats" },
    ...Object.entries(stats).map(([term, value]) =>
      h("div", {}, h("dt", {}, term), h("dd", {}, value)),
    ),
  );
}

/**
 * @param {Bucket[]} buckets
 * @param {(bucket: Bucket) => string} label
 */
function chart(buckets, label) {
  const top = axisTop(Math.max(...buckets.map((bucket) => bucket.requests)));
  const last = buckets.length - 1;
  const readout = h("p", { class: "readout", "aria-live": "polite", "aria-atomic": "true" });
  const bars = buckets.map(({ requests, errors }, index) =>
    h(
      "div",
      { class: "bar", pointerenter: () => point(index) },
      segment("failed", errors / top),
      segment("served", (requests - errors) / top),
    ),
  );
  let pointed = last;

  /** @param {number} index */
  function point(index) {
    bars[pointed].classList.remove("pointed");
    pointed = Math.min(Math.max(index, 0), last);
    bars[pointed].classList.add("pointed");
    const bucket = buckets[pointed];
    const words = [counted(bucket.requests, "request"), counted(bucket.errors, "error")];
    if (bucket.requests > 0)
      words.push(`p50 ${latency(bucket.latency_p50_ms)}`, `p99 ${latency(bucket.latency_p99_ms)}`);
    fill(
      readout,
      h("strong", {}, `${label(bucket)} UTC`),
      ...words.map((word) => h("span", {}, word)),
    );
  }

  /** @param {KeyboardEvent} event */
  function keydown(event) {
    const target = { ArrowLeft: pointed - 1, ArrowRight: pointed + 1, Home: 0, End: last }[
      event.key
    ];
    if (target === undefined) return;
    event.preventDefault();
    point(target);
  }

  point(last);
  const values = [top, top / 2, 0].map((value) => h("span", {}, compact(value)));
  const times = [0, Math.round(last / 2), last].map((index) =>
    h("span", {}, label(buckets[index])),
  );
  const legend = h(
    "p",
    { class: "legend" },
    h("span", { class: "served" }, "Served"),
    h("span", { class: "failed" }, "Errors"),
  );
  return h(
    "figure",
    { class: "chart" },
    h("div", { class: "values", "aria-hidden": "true" }, ...values),
    h(
      "div",
      {
        class: "bars",
        tabindex: 0,
        role: "group",
        "aria-label": "Requests in each period. The arrow keys move between them.",
        keydown,
      },
      ...bars,
    ),
    h("div", { class: "times", "aria-hidden": "true" }, ...times),
    h("figcaption", {}, readout, legend),
  );
}

/**
 * @param {string} kind
 * @param {number} share
 */
function segment(kind, share) {
  if (share === 0) return null;
  const element = h("div", { class: kind });
  // The Content-Security-Policy forbids style attributes but allows the object model.
  element.style.height = `${share * 100}%`;
  return element;
}

/**
 * A round number, at least `peak`, whose half is whole too.
 * @param {number} peak
 */
function axisTop(peak) {
  const half = Math.max(peak / 2, 1);
  const step = 10 ** Math.floor(Math.log10(half));
  return 2 * Math.ceil(half / step) * step;
}

/**
 * @param {Bucket[]} data
 * @param {(bucket: Bucket) => string} label
 */
function figures(data, label) {
  /** @type {import("./dom.js").Columns<Bucket>} */
  const columns = [
    ["Period (UTC)", label],
    ["Requests", (bucket) => whole(bucket.requests)],
    ["Errors", (bucket) => whole(bucket.errors)],
    ["p50", (bucket) => latency(bucket.latency_p50_ms)],
    ["p99", (bucket) => latency(bucket.latency_p99_ms)],
  ];
  return h(
    "details",
    { class: "figures" },
    h("summary", {}, "Show as a table"),
    table(columns, data),
  );
}
