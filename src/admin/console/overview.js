// The opening page: a tenant's traffic and what needs attention, or every tenant's for the operator.

import { addressOf } from "./address.js";
import { keyFinder } from "./all-keys.js";
import { call, caller, get, listPage, openedTenant, tenantPath } from "./api.js";
import { loadUsage, periodFilter, traffic } from "./chart.js";
import { button, card, h, loader, pagedTable, pageHeader, relativeTime } from "./dom.js";
import { createKey } from "./key-form.js";
import { keyTitle, modeFilter } from "./key-parts.js";
import { busiest, errorsCard, limitUsed, meterList, storageUsed } from "./meters.js";
import { namer } from "./names.js";

/** @import { Key } from "./api.js" */
/** @import { Usage } from "./chart.js" */
/** @import { Child } from "./dom.js" */

const EXPIRY_DAYS = "30";
const EXPIRING_AT_FIRST = 5;
// Each costs a call.
const KEYS_WITH_QUOTA = 5;
const QUIET = "No requests in this period.";

export function tenantOverview() {
  const { filters, body } = usagePage("/v1/keys/usage", (usage) => [
    errorsCard(usage),
    card("Busiest keys", null, meterList(busiestKeys(usage), QUIET)),
    card("Keys about to expire", null, expiring()),
    card("Quota used", null, quotas(usage)),
  ]);
  const create = button("Create key", () => createKey(() => (location.hash = addressOf("keys"))), {
    look: "primary",
    icon: "plus",
  });
  const summary = "How your keys are used, and what needs attention.";
  return h("div", {}, pageHeader("Overview", summary, ...filters, create), body);
}

export function operatorOverview() {
  const { filters, body } = usagePage("/operator/usage", (usage) => {
    const named = namer();
    const tenants = busiest(usage.busiest_tenants ?? [], usage.totals.requests);
    const keys = busiestKeys(usage, (tenant) => named("tenant", tenant));
    const all = h("a", { href: addressOf("usage") }, "Every tenant");
    return [
      card("Busiest tenants", all, meterList(tenants, QUIET)),
      card("Busiest keys", null, meterList(keys, QUIET)),
      errorsCard(usage),
    ];
  });
  return h(
    "div",
    {},
    pageHeader("Overview", "The traffic of all tenants.", ...filters),
    keyFinder({ listsAll: false }),
    body,
  );
}

/**
 * The chart and the cards below it, all for one period and mode.
 * @param {string} path
 * @param {(usage: Usage) => Child[]} cards
 */
function usagePage(path, cards) {
  const change = () => body.reload();
  const [period, mode] = [periodFilter(change), modeFilter(change)];
  /** @type {ReturnType<typeof loader>} */
  const body = loader(async () => {
    const usage = await loadUsage(path, period.value, { mode: mode.value });
    return [
      card("Traffic", null, ...traffic(usage)),
      h("div", { class: "columns" }, ...cards(usage)),
    ];
  });
  return { filters: [period, mode], body: body.element };
}

/**
 * @param {Usage} usage
 * @param {(tenant: string) => Child} [owner]
 */
function busiestKeys(usage, owner) {
  return busiest(usage.busiest_keys ?? [], usage.totals.requests, owner);
}

function expiring() {
  /** @type {import("./dom.js").Columns<Key>} */
  const columns = [
    ["Key", keyTitle],
    ["Expires", (key) => relativeTime(key.expires_at)],
    ["Last used", (key) => relativeTime(key.last_used_at)],
  ];
  return pagedTable({
    columns,
    load: (cursor) =>
      listPage(
        "/v1/keys/expiring",
        cursor,
        { days: EXPIRY_DAYS },
        cursor ? undefined : EXPIRING_AT_FIRST,
      ),
    empty: `No key expires in the next ${EXPIRY_DAYS} days.`,
  }).element;
}

/**
 * The tenant's limits, its busiest keys' own, and for the operator what it stores; fullest first.
 * @param {Usage} usage
 */
function quotas(usage) {
  /** @param {import("./meters.js").BusyKey} key */
  async function ownLimits({ key_id, name }) {
    /** @type {Usage} */
    const { limits = [] } = await get(`/v1/keys/${key_id}/usage`, { period: "hourly" });
    const link = h("a", { href: addressOf(`keys/${key_id}`) }, name);
    return limits.map((limit) => limitUsed(limit, link));
  }
  return loader(async () => {
    const tenant = caller().operator && openedTenant();
    const keys = (usage.busiest_keys ?? []).slice(0, KEYS_WITH_QUOTA);
    const more = await Promise.all([
      ...keys.map(ownLimits),
      tenant ? call("GET", `${tenantPath(tenant.id)}/quotas`).then(storageUsed) : [],
    ]);
    const meters = [...(usage.limits ?? []).map((limit) => limitUsed(limit)), ...more.flat()];
    meters.sort((one, other) => other.share - one.share);
    return [meterList(meters, "Neither the tenant nor its busiest keys have a limit.")];
  }).element;
}
