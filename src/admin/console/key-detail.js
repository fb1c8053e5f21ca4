// One key's page.

import { addressOf } from "./address.js";
import { allRoles, call, caller } from "./api.js";
import { loadUsage, periodFilter, traffic } from "./chart.js";
import {
  button,
  capitalize,
  card,
  chips,
  code,
  exactTime,
  fill,
  h,
  icon,
  loader,
  muted,
  pageHeader,
  relativeTime,
} from "./dom.js";
import { keyHistory } from "./events.js";
import { rate, spelledOut } from "./format.js";
import {
  assignRole,
  isDead,
  pauseButtons,
  purgeKey,
  revealKey,
  revokeKey,
  rotateKey,
} from "./key-actions.js";
import { editKey } from "./key-form.js";
import { statusBadge } from "./key-parts.js";
import { errorsCard, limitUsed, meterList } from "./meters.js";

/** @import { Key, Role } from "./api.js" */
/** @import { Child } from "./dom.js" */

/** @param {string} id */
export function keyPage(id) {
  /** @type {ReturnType<typeof loader>} */
  const page = loader(async () => {
    const [key, roles] = await Promise.all([call("GET", `/v1/keys/${id}`), allRoles()]);
    const summary = h("span", { class: "chips" }, statusBadge(key), key.hint && code(key.hint));
    return [
      pageHeader(key.name, summary, ...actions(key, page.reload)),
      suspension(key),
      ...usageCards(key),
      h(
        "div",
        { class: "columns" },
        card("Details", null, details(key)),
        accessCard(key, roles, page.reload),
      ),
      card("History", null, keyHistory(id)),
    ];
  });
  return h(
    "div",
    {},
    h("a", { class: "back", href: addressOf("keys") }, icon("back"), "All keys"),
    page.element,
  );
}

/** @param {Key} key */
function suspension(key) {
  if (key.status !== "suspended") return null;
  const text =
    key.suspended_by === "operator" && !caller().operator
      ? "The gateway's operator has suspended this key, and only the operator can resume it."
      : "This key is suspended: its requests are refused until it is resumed.";
  return h("p", { class: "notice warn banner" }, text);
}

/** @param {Key} key */
function usageCards(key) {
  const period = periodFilter(() => chart.reload());
  const more = h("div", { class: "columns" });
  /** @type {ReturnType<typeof loader>} */
  const chart = loader(async (superseded) => {
    const usage = await loadUsage(`/v1/keys/${key.id}/usage`, period.value);
    const limits = (usage.limits ?? []).map((limit) => limitUsed(limit));
    if (!superseded()) {
      fill(
        more,
        usage.totals.errors > 0 && errorsCard(usage),
        limits.length > 0 && card("Quota used", null, meterList(limits, "")),
      );
    }
    return traffic(usage);
  });
  return [card("Usage", period, chart.element), more];
}

/**
 * @param {Key} key
 * @param {() => void} done
 */
function actions(key, done) {
  if (isDead(key)) return [button("Delete", () => purgeKey(key), { look: "danger" })];
  return [
    key.retrievable && key.status !== "suspended" && button("Reveal", () => revealKey(key, done)),
    button("Edit", () => editKey(key, done)),
    key.status === "active" && button("Rotate", () => rotateKey(key)),
    ...pauseButtons(key, done),
    button("Revoke", () => revokeKey(key, done), { look: "danger" }),
  ];
}

/** @param {Key} key */
function details(key) {
  return facts({
    Id: code(key.id),
    Type: `${capitalize(key.type)}, ${key.mode} mode`,
    "Last used": relativeTime(key.last_used_at),
    Created: exactTime(key.created_at),
    Expires: key.expires_at ? exactTime(key.expires_at) : muted("Never"),
    "Works until": key.status === "rotating" && key.valid_until && exactTime(key.valid_until),
    Suspended:
      key.status === "suspended" &&
      key.suspended_at &&
      h("span", {}, exactTime(key.suspended_at), `, by the ${key.suspended_by}`),
    Revoked: key.revoked_at && exactTime(key.revoked_at),
    "Rotated from":
      key.rotated_from &&
      h("a", { href: addressOf(`keys/${key.rotated_from}`) }, code(key.rotated_from)),
    Metadata:
      key.metadata &&
      chips(Object.entries(key.metadata).map(([name, value]) => `${name}: ${value}`)),
  });
}

/**
 * @param {Key} key
 * @param {Role[]} roles
 * @param {() => void} done
 */
function accessCard(key, roles, done) {
  const role = roles.find(({ id }) => id === key.role_id);
  const assignable = !isDead(key) && key.type === "secret" && roles.length > 0;
  const assign =
    assignable && button("Assign role", () => assignRole(key, roles, done), { look: "small" });
  const confined = Object.entries(key.resources ?? {}).map(
    ([scope, ids]) => `${scope}: ${ids.join(", ")}`,
  );
  const list = facts({
    Role: role ? `${role.name} (custom)` : key.role && spelledOut(key.role),
    Scopes: chips((role ?? key).scopes),
    Resources: confined.length > 0 && chips(confined),
    Workspace: key.workspace_id ? code(key.workspace_id) : muted("Any"),
    Addresses: key.ip_allowlist ? chips(key.ip_allowlist) : muted("Any"),
    "Rate limit": key.rate_limit ? rate(key.rate_limit) : muted("None of its own"),
  });
  return card("Access", assign, list);
}

/** @param {Record<string, Child>} values Absent ones are left out. */
function facts(values) {
  const present = Object.entries(values).filter(([, value]) => value);
  return h(
    "dl",
    { class: "facts" },
    ...present.flatMap(([term, value]) => [h("dt", {}, term), h("dd", {}, value)]),
  );
}
