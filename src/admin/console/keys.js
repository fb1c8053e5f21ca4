// The lists of keys: all of them, and the dormant ones.

import { remembered } from "./address.js";
import { allRoles, caller, listPage } from "./api.js";
import {
  badge,
  button,
  chips,
  h,
  pagedTable,
  pageHeader,
  relativeTime,
  searchBox,
  select,
} from "./dom.js";
import { spelledOut } from "./format.js";
import { revokeKey } from "./key-actions.js";
import { createKey, KEY_TYPES } from "./key-form.js";
import { keyTitle, modeFilter, statusBadge, statusFilter } from "./key-parts.js";
import { mayHoldSecret, tenantSearch } from "./key-search.js";

/** @import { Key, Role } from "./api.js" */
/** @typedef {Key & {customRole: Role | undefined}} Row */

const IDLE_DAYS = ["7", "30", "90", "180", "365"];

/** @type {import("./dom.js").Columns<Row>} */
const COLUMNS = [
  ["Name", keyTitle],
  ["Status", statusBadge],
  ["Scopes", scopesCell],
  ["Last used", (key) => relativeTime(key.last_used_at)],
  ["Created", (key) => relativeTime(key.created_at)],
];

export function keysPage() {
  const change = () => list.reload();
  const box = searchBox("Search by name, id, hint or scope", change);
  const search = remembered("search", box.element, mayHoldSecret);
  const [status, mode] = [statusFilter(change), modeFilter(change)];
  const types = { "": "Any type", ...KEY_TYPES };
  const type = remembered("type", select(types, { "aria-label": "Type", change }));
  // The API does not search scopes, so the list is sifted for one here.
  const scope = () =>
    [...caller().scopes, "keys:read", "keys:write"].find((name) => name === search.value.trim());
  /** @type {ReturnType<typeof tenantSearch>} */
  let wanted;
  /** @param {string | null} cursor */
  async function load(cursor) {
    if (!cursor) wanted = tenantSearch(scope() ? "" : search.value);
    const { q, keep } = await wanted;
    const filters = { q, status: status.value, mode: mode.value, type: type.value };
    const page = await listPage("/v1/keys", cursor, filters);
    return { ...page, data: page.data.filter(keep) };
  }
  const list = pagedTable({
    columns: COLUMNS,
    load: keyLoader(load),
    keep: (key) => !scope() || (key.customRole ?? key).scopes.includes(search.value.trim()),
    empty: "No keys match these filters.",
  });
  const create = button("Create key", () => createKey(list.reload), {
    look: "primary",
    icon: "plus",
  });
  const bar = h("div", { class: "filters" }, search, status, mode, type);
  return h(
    "div",
    {},
    pageHeader("API keys", "Who can call your API, and for what.", create),
    h("div", { class: "card" }, bar, list.element),
  );
}

export function dormantPage() {
  const periods = Object.fromEntries(IDLE_DAYS.map((count) => [count, `Unused for ${count} days`]));
  const days = select(periods, { "aria-label": "Unused for", change: () => list.reload() });
  days.value = "90";
  remembered("days", days);
  /** @param {Key} key */
  const revoke = (key) =>
    button("Revoke", () => revokeKey(key, list.reload), { look: "small danger", about: key.name });
  /** @type {ReturnType<typeof pagedTable>} */
  const list = pagedTable({
    columns: [...COLUMNS, ["Actions", revoke]],
    load: keyLoader((cursor) => listPage("/v1/keys/dormant", cursor, { days: days.value })),
    empty: "No dormant keys: every working key was used or created in that time.",
  });
  return h(
    "div",
    {},
    pageHeader(
      "Dormant keys",
      "Keys that still work but that nobody uses, longest idle first.",
      days,
    ),
    h("div", { class: "card" }, list.element),
  );
}

/**
 * Loads pages of keys, each with the custom role that overrides its scopes.
 * @param {(cursor: string | null) => ReturnType<typeof listPage>} load
 */
function keyLoader(load) {
  /** @type {Role[]} */
  let roles = [];
  /** @param {Key} key */
  const roleOf = (key) => roles.find((role) => role.id === key.role_id);
  /** @param {string | null} cursor */
  return async (cursor) => {
    const page = await load(cursor);
    if (page.data.some((key) => key.role_id && !roleOf(key))) roles = await allRoles();
    return {
      ...page,
      data: page.data.map((key) => /** @type {Row} */ ({ ...key, customRole: roleOf(key) })),
    };
  };
}

/** @param {Row} key */
function scopesCell(key) {
  const role = key.customRole?.name ?? (key.role && spelledOut(key.role));
  const cell = chips((key.customRole ?? key).scopes, role ? 1 : 2);
  if (role) cell.prepend(badge(role, "outline"));
  return cell;
}
