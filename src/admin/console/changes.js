// What an audit entry changed: a line for each field, with its value before and after.

import { exactTime, h } from "./dom.js";
import { rate, spelledOut } from "./format.js";

/** @import { Child } from "./dom.js" */
/** @typedef {Record<string, {from: unknown, to: unknown, partial?: boolean}>} Changes */
/** @typedef {{path: string[], from: unknown, to: unknown}} Change */

const SHOWN_AT_FIRST = 3;
// What bears on access comes first, and metadata, which can be long, last.
const ORDER = ["status", "name", "scopes", "role_id", "*", "metadata"];
const TIMES = /(_at|_until)$/;
const LABELS = new Map(
  Object.entries({
    expires_at: "Expires",
    ip_allowlist: "Addresses",
    role_id: "Custom role",
    totp: "Second factor",
    valid_until: "Works until",
  }),
);

/**
 * @param {Changes | null} changes Older releases recorded none.
 * @param {ReturnType<typeof import("./names.js").namer>} named
 */
export function changeList(changes, named) {
  const lines = Object.entries(changes ?? {})
    .sort(([one], [other]) => rank(one) - rank(other))
    .flatMap(([name, { from, to }]) => leaves({ path: [name], from, to }))
    .map((change) => h("li", {}, h("small", {}, label(change.path)), ...values(change, named)));
  if (lines.length === 0) return null;
  const abridged = Object.values(changes ?? {}).some((change) => change.partial);
  const rest = lines.splice(lines.length > SHOWN_AT_FIRST + 1 ? SHOWN_AT_FIRST : lines.length);
  return h(
    "div",
    { class: "changes" },
    h("ul", {}, ...lines),
    rest.length > 0 &&
      h("details", {}, h("summary", {}, `${rest.length} more`), h("ul", {}, ...rest)),
    abridged && h("small", {}, "A large value changed, and may be recorded only in part."),
  );
}

/** @param {string} field */
function rank(field) {
  return ORDER.indexOf(ORDER.includes(field) ? field : "*");
}

/**
 * Of a map, such as the metadata, only the entries that differ.
 * @param {Change} change
 * @returns {Change[]}
 */
function leaves(change) {
  const { path, from, to } = change;
  if (JSON.stringify(from ?? null) === JSON.stringify(to ?? null)) return [];
  if (![from, to].every((value) => isAbsent(value) || isMap(value))) return [change];
  const [before, after] = [from, to].map((value) => new Map(Object.entries(value ?? {})));
  return [...new Set([...before.keys(), ...after.keys()])].flatMap((name) =>
    leaves({ path: [...path, name], from: before.get(name), to: after.get(name) }),
  );
}

/** @param {string[]} path */
function label([name, ...inner]) {
  return [LABELS.get(name) ?? spelledOut(name), ...inner].join(" · ");
}

/**
 * @param {Change} change
 * @param {ReturnType<typeof import("./names.js").namer>} named
 * @returns {Child[]}
 */
function values({ path, from, to }, named) {
  if (Array.isArray(from) || Array.isArray(to)) {
    const [before, after] = [from, to].map((list) => (Array.isArray(list) ? list : []));
    return [
      ...before.filter((item) => !after.includes(item)).map((item) => h("del", {}, String(item))),
      ...after.filter((item) => !before.includes(item)).map((item) => h("ins", {}, String(item))),
    ];
  }
  const field = path.join(".");
  /** @param {unknown} value */
  function shown(value) {
    if (isRate(value)) return rate(value);
    if (typeof value === "boolean") return value ? "on" : "off";
    if (typeof value !== "string") return JSON.stringify(value);
    if (field === "role_id") return named("role", value);
    const isTime = path.length === 1 && TIMES.test(field) && !Number.isNaN(Date.parse(value));
    return isTime ? exactTime(value) : value || '""';
  }
  return [
    !isAbsent(from) && h("del", {}, shown(from)),
    !isAbsent(from) && h("small", {}, isAbsent(to) ? "→ none" : "→"),
    !isAbsent(to) && h("ins", {}, shown(to)),
  ];
}

/** @param {unknown} value */
function isAbsent(value) {
  return value === null || value === undefined;
}

/**
 * @param {any} value
 * @returns {value is import("./api.js").RateLimit}
 */
function isRate(value) {
  return typeof value?.max === "number" && typeof value.window === "string";
}

/** @param {unknown} value */
function isMap(value) {
  return typeof value === "object" && !Array.isArray(value) && !isRate(value);
}
