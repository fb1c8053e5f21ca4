// What can be done to a key, each behind a dialog that says what follows.

import { addressOf } from "./address.js";
import { call, caller, followRotation } from "./api.js";
import { button, code, dialog, field, h, select, showSecret, toast } from "./dom.js";
import { roleNames, showNewKey } from "./key-form.js";

/** @import { Key, Role } from "./api.js" */

const GRACE_PERIODS = {
  "": "At once",
  "1h": "After 1 hour",
  "24h": "After 24 hours",
  "7 days": "After 7 days",
  "30 days": "After 30 days",
};

/** @param {Key} key */
export function isDead(key) {
  return key.status === "revoked" || key.status === "expired";
}

/**
 * Suspend and Resume, as far as the caller may. The operator can take over a tenant's suspension.
 * @param {Key} key
 * @param {() => void} done
 * @param {Parameters<typeof button>[2]} [options]
 */
export function pauseButtons(key, done, options) {
  const suspend = () => suspendKey(key, done);
  if (key.status !== "suspended") return [button("Suspend", suspend, options)];
  const [isOperator, byTenant] = [caller().operator, key.suspended_by === "tenant"];
  return [
    (isOperator || byTenant) && button("Resume", () => resumeKey(key, done), options),
    isOperator && byTenant && button("Suspend as operator", suspend, options),
  ];
}

/**
 * @param {Key} key
 * @param {() => void} done
 */
function suspendKey(key, done) {
  async function submit() {
    await call("POST", `/v1/keys/${key.id}/suspend`, undefined, key.tenant_id);
    toast("Key suspended");
    done();
  }
  const fields = [
    warning(
      key,
      key.status === "suspended"
        ? "stays suspended until you resume it."
        : "stops working at once, on every replica, until it is resumed.",
    ),
    caller().operator && h("p", {}, "The tenant's admins cannot resume it."),
    signOutWarning(key),
  ];
  dialog({ title: "Suspend this key?", fields, action: "Suspend key", kind: "danger", submit });
}

/**
 * @param {Key} key
 * @param {() => void} done
 */
function resumeKey(key, done) {
  async function submit() {
    await call("POST", `/v1/keys/${key.id}/resume`, undefined, key.tenant_id);
    toast("Key resumed");
    done();
  }
  const fields = [warning(key, "works again at once, with the same secret.")];
  dialog({ title: "Resume this key?", fields, action: "Resume key", submit });
}

/** @param {Key} key */
function signOutWarning(key) {
  const text = "You signed in with this key, and will be signed out.";
  return key.id === caller().key_id && h("p", { class: "notice warn" }, text);
}

/**
 * @param {Key} key
 * @param {string} consequence
 */
function warning(key, consequence) {
  // Names repeat across tenants and rotations.
  const hint = key.hint && h("span", {}, " (", code(key.hint), ")");
  return h("p", {}, h("strong", {}, key.name), hint, ` ${consequence}`);
}

/** @param {Key} key */
export function rotateKey(key) {
  const grace = select(GRACE_PERIODS);
  grace.value = "24h";
  async function submit() {
    const successor = await call(
      "POST",
      `/v1/keys/${key.id}/rotate`,
      grace.value ? { grace_period: grace.value } : {},
    );
    followRotation(successor);
    showNewKey("Key rotated", successor);
    location.hash = addressOf(`keys/${successor.id}`);
  }
  const fields = [
    warning(key, "is replaced by a new key with the same name and settings."),
    field("The old key stops working", grace),
  ];
  dialog({ title: "Rotate this key?", fields, action: "Rotate key", submit });
}

/**
 * @param {Key} key
 * @param {() => void} done
 */
export function revokeKey(key, done) {
  async function submit() {
    await call("DELETE", `/v1/keys/${key.id}`, undefined, key.tenant_id);
    toast("Key revoked");
    done();
  }
  const fields = [
    warning(key, "stops working at once, on every replica. This cannot be undone."),
    signOutWarning(key),
  ];
  dialog({ title: "Revoke this key?", fields, action: "Revoke key", kind: "danger", submit });
}

/** @param {Key} key */
export function purgeKey(key) {
  async function submit() {
    await call("DELETE", `/v1/keys/${key.id}?purge=true`);
    toast("Key deleted");
    location.hash = addressOf("keys");
  }
  const fields = [
    warning(key, "and its usage are removed for good. Its entries stay in the audit log."),
  ];
  dialog({ title: "Delete this key?", fields, action: "Delete key", kind: "danger", submit });
}

/**
 * @param {Key} key
 * @param {() => void} done
 */
export function revealKey(key, done) {
  async function submit() {
    const { secret } = await call("POST", `/v1/keys/${key.id}/reveal`);
    showSecret("Secret revealed", secret, "Anyone who has this secret can use the key.");
    done();
  }
  const fields = [warning(key, "has its secret shown, and the audit log records that you saw it.")];
  dialog({ title: "Reveal this secret?", fields, action: "Reveal secret", submit });
}

/**
 * @param {Key} key
 * @param {Role[]} roles
 * @param {() => void} done
 */
export function assignRole(key, roles, done) {
  const role = select({ "": "None: the key's own scopes", ...roleNames(roles) });
  role.value = key.role_id ?? "";
  async function submit() {
    if (role.value === (key.role_id ?? "")) return;
    const target = `/v1/keys/${key.id}/role`;
    await (role.value ? call("PUT", target, { role_id: role.value }) : call("DELETE", target));
    toast("Key updated");
    done();
  }
  const fields = [
    field("Custom role", role, "Overrides the key's scopes, and follows later edits to the role."),
  ];
  dialog({ title: "Assign a role", fields, action: "Save", submit });
}
