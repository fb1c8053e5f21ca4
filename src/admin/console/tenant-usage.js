// What each tenant used in a month, to bill from.

import { addressOf, remembered } from "./address.js";
import { listPage } from "./api.js";
import { code, h, muted, pagedTable, pageHeader, select } from "./dom.js";
import { percent, whole } from "./format.js";
import { modeFilter } from "./key-parts.js";
import { cause } from "./meters.js";

/** @typedef {import("./meters.js").BusyTenant & {errors_by_code: Record<string, number>}} Row */

const MONTHS = 12;
const MONTH = new Intl.DateTimeFormat("en", { month: "long", year: "numeric", timeZone: "UTC" });

/** @type {import("./dom.js").Columns<Row>} */
const COLUMNS = [
  [
    "Tenant",
    ({ tenant_id, name }) =>
      h(
        "div",
        { class: "titled" },
        h("a", { href: addressOf("overview", tenant_id) }, name),
        code(tenant_id),
      ),
  ],
  ["Requests", (row) => whole(row.requests)],
  ["Errors", (row) => whole(row.errors)],
  ["Error rate", (row) => percent(row.errors, row.requests)],
  ["Main cause", mainCause],
];

export function tenantUsagePage() {
  const change = () => list.reload();
  const month = remembered("month", select(recentMonths(), { "aria-label": "Month", change }));
  const mode = modeFilter(change);
  /** @type {ReturnType<typeof pagedTable<Row>>} */
  const list = pagedTable({
    columns: COLUMNS,
    load(cursor) {
      const first = new Date(month.value);
      const last = Date.UTC(first.getUTCFullYear(), first.getUTCMonth() + 1, 0);
      const filters = { from: month.value, to: day(last), mode: mode.value };
      return listPage("/operator/usage/tenants", cursor, filters);
    },
    keep: (row) => row.requests > 0,
    empty: "No tenant made a request in this month.",
  });
  return h(
    "div",
    {},
    pageHeader("Usage by tenant", "Each tenant's requests in a calendar month (UTC).", month, mode),
    h("div", { class: "card" }, list.element),
  );
}

/** Names by first day. */
function recentMonths() {
  const now = new Date();
  const firsts = Array.from({ length: MONTHS }, (_, back) =>
    Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back),
  );
  return Object.fromEntries(firsts.map((first) => [day(first), MONTH.format(first)]));
}

/** @param {number} time */
function day(time) {
  return new Date(time).toISOString().slice(0, 10);
}

/** @param {Row} row */
function mainCause(row) {
  const [most] = Object.entries(row.errors_by_code).sort(([, one], [, other]) => other - one);
  return most ? h("span", { title: most[0] }, cause(most[0])) : muted("None");
}
