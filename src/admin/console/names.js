// Turns the ids in a list into links that bear names.

import { addressOf } from "./address.js";
import { call, tenantPath } from "./api.js";
import { code, fill, h, muted } from "./dom.js";

/**
 * Where each kind of record is read, and where it is shown.
 * @type {Record<string, (id: string) => string[]>}
 */
const PLACES = {
  key: (id) => [`/v1/keys/${id}`, addressOf(`keys/${id}`)],
  role: (id) => [`/v1/roles/${id}`, addressOf("roles")],
  tenant: (id) => [tenantPath(id), addressOf("overview", id)],
};

/** Each id is looked up once, and stays an id if its record is gone. */
export function namer() {
  /** @type {Map<string, Promise<{name: string, status?: string} | null>>} */
  const records = new Map();
  /**
   * @param {"key" | "role" | "tenant"} kind
   * @param {string} id
   */
  return (kind, id) => {
    const [target, href] = PLACES[kind](id);
    const record = records.get(target) ?? call("GET", target).catch(() => null);
    records.set(target, record);
    const cell = h("span", { class: "name", title: id }, code(id));
    record.then((found) => {
      if (!found) return;
      // A stopped tenant's keys still call themselves active.
      const stopped = kind === "tenant" && found.status !== "active" && muted(` (${found.status})`);
      fill(cell, h("a", { href }, found.name), stopped);
    });
    return cell;
  };
}
