// What the lists of keys have in common.

import { addressOf, remembered } from "./address.js";
import { caller } from "./api.js";
import { badge, code, h, select } from "./dom.js";
import { MODES } from "./format.js";

/** @import { Key } from "./api.js" */

const STATUSES = {
  active: "Active",
  rotating: "Rotating",
  suspended: "Suspended",
  expired: "Expired",
  revoked: "Revoked",
};
const TONES = { active: "good", rotating: "info", suspended: "warn", expired: "", revoked: "bad" };

/** @param {Key} key */
export function keyTitle(key) {
  const href = addressOf(`keys/${key.id}`, key.tenant_id);
  return h("div", { class: "titled" }, h("a", { href }, key.name), key.hint && code(key.hint));
}

/** @param {Key} key */
export function statusBadge(key) {
  return h(
    "span",
    { class: "badges" },
    badge(key.status, `dot ${TONES[key.status]}`),
    key.mode === "test" && badge("test", "info"),
  );
}

/** @param {() => void} change */
export function statusFilter(change) {
  const options = { "": "Any status", ...STATUSES };
  return remembered("status", select(options, { "aria-label": "Status", change }));
}

/** @param {() => void} change */
export function modeFilter(change) {
  // A test key has nothing to choose.
  const hidden = caller().mode === "test";
  const options = { "": "Any mode", ...(hidden ? {} : MODES) };
  return remembered("mode", select(options, { "aria-label": "Mode", hidden, change }));
}
