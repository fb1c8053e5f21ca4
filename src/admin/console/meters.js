// Lists in which each figure has a bar: causes of errors, the busiest callers, and quotas.

import { addressOf } from "./address.js";
import { card, code, h, muted, relativeTime } from "./dom.js";
import { counted, per, percent, size, whole } from "./format.js";

/** @import { Child } from "./dom.js" */

/**
 * @typedef {object} Meter
 * @property {Child} label
 * @property {Child} note
 * @property {string} figure
 * @property {string} aside
 * @property {number} share
 * @property {"served" | "failed" | "near"} tone
 */

/** @typedef {{class: string | null, max: number, window: string, used: number, resets_at: string}} Limit */
/** @typedef {{tenant_id: string, name: string, requests: number, errors: number}} BusyTenant */
/** @typedef {BusyTenant & {key_id: string}} BusyKey */

const SHOWN_AT_FIRST = 5;
const NEARLY_SPENT = 0.8;

const CAUSES = new Map(
  Object.entries({
    abandoned: "The client hung up",
    body_too_large: "The body was too large",
    insufficient_scope: "The key lacks the scope",
    invalid_json: "The body could not be read",
    invalid_path: "The path was ambiguous",
    ip_not_allowed: "The address is not allowed",
    key_expired: "The key has expired",
    key_revoked: "The key is revoked",
    key_suspended: "The key is suspended",
    method_not_allowed: "The method is not allowed",
    not_found: "No such route",
    overloaded: "The gateway was overloaded",
    rate_limited: "Over a rate limit or quota",
    resource_not_allowed: "The resource is not allowed",
    store_unavailable: "The key store was unavailable",
    tenant_mismatch: "Another tenant was named",
    unsupported_media_type: "The body was not JSON",
    upstream_timeout: "The upstream took too long",
    upstream_unavailable: "The upstream was unreachable",
  }),
);

/**
 * @param {Meter[]} meters
 * @param {string} empty
 */
export function meterList(meters, empty) {
  if (meters.length === 0) return h("p", { class: "empty" }, empty);
  /** @param {Meter[]} some */
  const list = (some) => h("ul", {}, ...some.map(item));
  const rest = meters.slice(SHOWN_AT_FIRST);
  return h(
    "div",
    { class: "meters" },
    list(meters.slice(0, SHOWN_AT_FIRST)),
    rest.length > 0 && h("details", {}, h("summary", {}, `${rest.length} more`), list(rest)),
  );
}

/** @param {Meter} meter */
function item({ label, note, figure, aside, share, tone }) {
  const filled = h("div", { class: tone, hidden: share === 0 });
  filled.style.width = `${Math.min(share, 1) * 100}%`;
  return h(
    "li",
    {},
    h("p", {}, h("span", {}, label), h("strong", {}, figure)),
    h("div", { class: "track", "aria-hidden": "true" }, filled),
    h("p", {}, h("small", {}, note), h("small", {}, aside)),
  );
}

/** @param {{errors_by_code: Record<string, number>, totals: {errors: number}}} usage */
export function errorsCard({ errors_by_code, totals }) {
  const meters = causes(errors_by_code, totals.errors);
  return card("Errors by cause", null, meterList(meters, "No errors in this period."));
}

/**
 * @param {Record<string, number>} byCode
 * @param {number} errors Those that an older release counted have no code.
 * @returns {Meter[]}
 */
function causes(byCode, errors) {
  const counts = Object.entries(byCode);
  const unexplained = errors - counts.reduce((sum, [, count]) => sum + count, 0);
  if (unexplained > 0) counts.push(["", unexplained]);
  return counts
    .sort(([, one], [, other]) => other - one)
    .map(([name, count]) => ({
      label: cause(name),
      note: name && code(name),
      figure: whole(count),
      aside: `${percent(count, errors)} of errors`,
      share: count / errors,
      tone: "failed",
    }));
}

/** @param {string} name An error's code. */
export function cause(name) {
  const status = /^upstream_(\d\w\w)$/.exec(name)?.[1];
  if (status) return `The upstream answered ${status}`;
  return CAUSES.get(name) ?? (name ? "Another cause" : "Cause not recorded");
}

/**
 * @param {(BusyKey | BusyTenant)[]} callers
 * @param {number} requests Everyone's.
 * @param {(tenant: string) => Child} [owner] Says whose a key is.
 * @returns {Meter[]}
 */
export function busiest(callers, requests, owner) {
  return callers.map((each) => {
    const path = "key_id" in each ? `keys/${each.key_id}` : "overview";
    const errors = counted(each.errors, "error");
    return {
      label: h("a", { href: addressOf(path, each.tenant_id) }, each.name),
      note: owner ? h("span", {}, owner(each.tenant_id), ` · ${errors}`) : errors,
      figure: whole(each.requests),
      aside: `${percent(each.requests, requests)} of requests`,
      share: each.requests / Math.max(requests, 1),
      tone: "served",
    };
  });
}

/**
 * @param {Limit} limit
 * @param {Child} [key] Names the key, if the limit is a key's own.
 * @returns {Meter}
 */
export function limitUsed(limit, key = "This key") {
  const whose = limit.class ? h("span", {}, code(limit.class), " routes") : key;
  const soon = Date.parse(limit.resets_at) - Date.now() < 60_000;
  return {
    label: h("span", {}, whose, muted(` ${per(limit.window)}`)),
    note: h("span", {}, "Resets ", soon ? "within a minute" : relativeTime(limit.resets_at)),
    ...spent(limit.used, limit.max, whole),
  };
}

/**
 * @param {{stored_bytes: number, stored_bytes_used: number}} quotas
 * @returns {Meter}
 */
export function storageUsed(quotas) {
  return {
    label: "Stored data",
    note: "Keys, roles and the audit log",
    ...spent(quotas.stored_bytes_used, quotas.stored_bytes, size),
  };
}

/**
 * @param {number} used
 * @param {number} most
 * @param {(amount: number) => string} unit
 * @returns {Omit<Meter, "label" | "note">}
 */
function spent(used, most, unit) {
  const share = used / Math.max(most, 1);
  return {
    figure: percent(used, most),
    aside: `${unit(used)} of ${unit(most)}`,
    share,
    tone: share >= 1 ? "failed" : share >= NEARLY_SPENT ? "near" : "served",
  };
}
