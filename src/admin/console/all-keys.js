// The operator's way to any tenant's key: by its id, its hint, or a secret that has leaked.

import { remembered } from "./address.js";
import { call, hasCode, listPage } from "./api.js";
import { button, form, h, pagedTable, pageHeader, relativeTime } from "./dom.js";
import { isDead, pauseButtons, revokeKey } from "./key-actions.js";
import { keyTitle, modeFilter, statusBadge, statusFilter } from "./key-parts.js";
import { operatorSearch } from "./key-search.js";
import { namer } from "./names.js";

/** @import { Key } from "./api.js" */

const PROMPT = "Key id, hint or leaked secret";

export function allKeysPage() {
  return h(
    "div",
    {},
    pageHeader("All keys", "Every tenant's keys. Paste a leaked secret to learn whose it is."),
    keyFinder({ listsAll: true }),
  );
}

/** @param {{listsAll: boolean}} options Whether every key is listed until one is asked for. */
export function keyFinder({ listsAll }) {
  const input = remembered(
    "find",
    h("input", { type: "search", placeholder: PROMPT, "aria-label": PROMPT, spellcheck: "false" }),
    (text) => Boolean(operatorSearch(text).secret),
  );
  const change = () => list.reload();
  const [status, mode] = [statusFilter(change), modeFilter(change)];
  const named = namer();
  let wanted = operatorSearch(input.value);
  const isIdle = () => !listsAll && Object.keys(wanted).length === 0;

  /** @param {Key} key */
  function actions(key) {
    if (isDead(key)) return null;
    const about = key.name;
    return h(
      "div",
      { class: "actions" },
      ...pauseButtons(key, change, { look: "small", about }),
      button("Revoke", () => revokeKey(key, change), { look: "small danger", about }),
    );
  }

  /** @type {ReturnType<typeof pagedTable<Key>>} */
  const list = pagedTable({
    columns: [
      ["Name", keyTitle],
      ["Tenant", (key) => key.tenant_id && named("tenant", key.tenant_id)],
      ["Status", statusBadge],
      ["Last used", (key) => relativeTime(key.last_used_at)],
      ["Actions", actions],
    ],
    load: async (cursor) =>
      isIdle()
        ? { data: [], next_cursor: null }
        : listPage("/operator/keys", cursor, { ...wanted, status: status.value, mode: mode.value }),
    empty: "No keys match.",
  });

  async function find() {
    const asked = operatorSearch(input.value);
    if (asked.secret) {
      list.element.hidden = true;
      // The id takes the secret's place, so that the page holds it no longer than it must.
      asked.id = input.value = await idOf(asked.secret);
      status.value = mode.value = "";
      for (const control of [input, status, mode]) control.dispatchEvent(new Event("input"));
    }
    wanted = { ...(asked.id && { id: asked.id }), ...(asked.hint && { hint: asked.hint }) };
    await list.reload();
    list.element.hidden = isIdle();
  }

  list.element.hidden = isIdle();
  const search = form([input, listsAll && status, listsAll && mode], h("button", {}, "Find"), find);
  // Emptying the box, as its own cross does, ends the search.
  input.addEventListener("input", () => input.value || search.requestSubmit());
  return h("section", { class: "card finder", "aria-label": "Find a key" }, search, list.element);
}

/**
 * @param {string} secret
 * @returns {Promise<string>}
 */
async function idOf(secret) {
  try {
    return (await call("POST", "/operator/keys/find", { key: secret })).key.id;
  } catch (error) {
    if (!hasCode(error, "not_found")) throw error;
    const advice = "Give a whole secret, a key's id, or a hint or its last four characters.";
    throw new Error(`No key has this secret. ${advice}`, { cause: error });
  }
}
