// Creating and editing a key.

import { allRoles, call, caller } from "./api.js";
import {
  chips,
  dialog,
  field,
  fill,
  h,
  optionGroup,
  problem,
  select,
  showSecret,
  sideBySide,
  toast,
  tupleEditor,
  valuesIn,
} from "./dom.js";
import { MODES, spelledOut } from "./format.js";
import { expiryFields, windowPicker } from "./limit-fields.js";

/** @import { Key, KeyWithSecret } from "./api.js" */

export const KEY_TYPES = { secret: "Secret", restricted: "Restricted", publishable: "Publishable" };
export const SHOWN_ONCE = "Copy the secret now and store it safely. It is not shown again.";

const SCOPES_PREVIEWED = 12;

/** @param {() => void} done */
export function createKey(done) {
  const me = caller();
  const name = nameInput("");
  const mode = select(me.mode === "test" ? { test: MODES.test } : MODES);
  const access = accessFields();
  const limits = limitFields();
  const workspace = h("input", { value: me.workspace_id, readonly: Boolean(me.workspace_id) });
  const retrievable = h("input", { type: "checkbox" });
  const options = moreOptions(
    field("Workspace", workspace, "Pins the key to one workspace, for good."),
    ...limits.fields,
    me.sealing &&
      h(
        "label",
        { class: "check" },
        retrievable,
        "Keep the secret, encrypted, so that it can be revealed later",
      ),
  );
  async function submit() {
    const settings = {
      name: name.value.trim(),
      mode: mode.value,
      workspace_id: workspace.value.trim(),
      retrievable: retrievable.checked,
      ...access.read(),
      ...limits.read(),
    };
    const given = Object.entries(settings).filter(([, value]) => value);
    showNewKey("Key created", await call("POST", "/v1/keys", Object.fromEntries(given)));
    done();
  }
  const fields = [
    field("Name", name),
    sideBySide(field("Mode", mode), access.type),
    access.field,
    limits.expiry,
    options,
  ];
  dialog({ title: "Create a key", fields, action: "Create key", kind: "wide", submit });
}

/**
 * @param {Key} key
 * @param {() => void} done
 */
export function editKey(key, done) {
  const name = nameInput(key.name);
  const scopes = scopePicker(
    key.type === "publishable" ? caller().publishable_scopes : caller().scopes,
    key.scopes,
  );
  const limits = limitFields(key);
  /** @returns {Record<string, unknown>} */
  const read = () => ({ name: name.value.trim(), scopes: scopes.read(), ...limits.read() });
  const before = read();
  async function submit() {
    // Only what changed is sent: the form cannot express an admin key's `keys:*` scopes.
    const changes = Object.entries(read()).filter(
      ([setting, value]) => JSON.stringify(value) !== JSON.stringify(before[setting]),
    );
    if (changes.length === 0) return;
    await call("PATCH", `/v1/keys/${key.id}`, Object.fromEntries(changes));
    toast("Key updated");
    done();
  }
  const caveat = key.role_id
    ? "A custom role overrides these scopes until it is removed."
    : key.scopes.includes("keys:write") &&
      "Changing an admin key's scopes takes away its right to manage keys.";
  const fields = [
    field("Name", name),
    caveat && h("p", { class: "notice warn" }, caveat),
    scopes.element,
    limits.expiry,
    moreOptions(...limits.fields),
  ];
  dialog({ title: "Edit key", fields, action: "Save changes", kind: "wide", submit });
}

/**
 * @param {string} title
 * @param {KeyWithSecret} key
 */
export function showNewKey(title, key) {
  showSecret(
    title,
    key.secret,
    key.retrievable ? "Copy the secret now, or reveal it later from the key's page." : SHOWN_ONCE,
  );
}

/**
 * @param {string[]} catalog
 * @param {string[]} chosen Offered even if they have since left the catalogue.
 */
export function scopePicker(catalog, chosen) {
  const offered = [...new Set([...catalog, ...chosen])].filter(
    (scope) => !["keys:read", "keys:write"].includes(scope),
  );
  const boxes = offered
    .sort()
    .map((scope) =>
      h("input", { type: "checkbox", value: scope, checked: chosen.includes(scope) }),
    );
  const labels = boxes.map((box) => h("label", { class: "check" }, box, box.value));
  return {
    element: h("fieldset", {}, h("legend", {}, "Scopes"), h("div", { class: "scopes" }, ...labels)),
    read: () => boxes.filter((box) => box.checked).map((box) => box.value),
  };
}

/** @param {string} value */
function nameInput(value) {
  return h("input", { value, required: true, placeholder: "Billing service" });
}

/** @param {import("./dom.js").Child[]} fields */
function moreOptions(...fields) {
  return h(
    "details",
    {},
    h("summary", {}, "More options"),
    h("div", { class: "fields" }, ...fields),
  );
}

/** The type, and a preset, a custom role or scopes. Only secret keys can take the first two. */
function accessFields() {
  const { scopes: catalog, publishable_scopes: publishable, presets } = caller();
  const types = Object.entries(KEY_TYPES).filter(
    ([value]) => value !== "publishable" || publishable.length > 0,
  );
  const type = select(Object.fromEntries(types), { change: update });
  const role = select({ "": "Choose scopes…" }, { change: update });
  const granted = new Map(presets.map(({ name, scopes }) => [name, scopes]));
  const labels = presets.map(({ name }) => [name, spelledOut(name)]);
  role.prepend(optionGroup("Presets", Object.fromEntries(labels)));
  // Nobody should make an admin key by leaving the form as it is.
  role.value = presets.find(({ name }) => name !== "admin")?.name ?? "";
  const [slot, trouble] = [h("div"), h("div", { class: "outcome" })];
  let picker = scopePicker(catalog, []);

  /** @param {import("./api.js").Role[]} roles */
  function offer(roles) {
    if (roles.length === 0) return;
    for (const { id, scopes } of roles) granted.set(id, scopes);
    role.lastChild?.before(optionGroup("Custom roles", roleNames(roles)));
  }

  function update() {
    role.disabled = type.value !== "secret";
    if (role.disabled) role.value = "";
    const offered = type.value === "publishable" ? publishable : catalog;
    picker = scopePicker(
      offered,
      picker.read().filter((scope) => offered.includes(scope)),
    );
    const scopes = granted.get(role.value);
    const warning =
      role.value === "admin" &&
      h("p", { class: "notice warn" }, "Every scope, and the right to manage keys and roles.");
    fill(slot, warning || (scopes ? chips(scopes, SCOPES_PREVIEWED) : picker.element));
  }

  update();
  allRoles().then(offer, (error) =>
    fill(trouble, problem(`Custom roles could not be listed. ${error.message}`)),
  );
  const access = field("Access", role);
  access.append(slot, trouble);
  return {
    type: field("Type", type),
    field: access,
    read: () => ({
      type: type.value,
      ...(role.value ? { role: role.value } : { scopes: picker.read() }),
    }),
  };
}

/**
 * Labels by id.
 * @param {import("./api.js").Role[]} roles
 */
export function roleNames(roles) {
  return Object.fromEntries(
    roles.map(({ id, name, global }) => [id, global ? `${name} (global)` : name]),
  );
}

/**
 * The settings that are optional at creation and can be changed later. An empty one reads as null.
 * @param {Key} [key]
 */
function limitFields(key) {
  const expiry = expiryFields(key?.expires_at);
  const max = h("input", { type: "number", value: key?.rate_limit?.max, placeholder: "No limit" });
  const period = field("Per", windowPicker("Per", key?.rate_limit?.window));
  const addresses = h(
    "textarea",
    { rows: 2, placeholder: "203.0.113.0/24" },
    key?.ip_allowlist?.join("\n"),
  );
  const confined = Object.entries(key?.resources ?? {}).map(([scope, ids]) => [
    scope,
    ids.join(", "),
  ]);
  const resources = tupleEditor("Resources", ["Scope", "Ids, separated by commas"], confined);
  const metadata = tupleEditor("Metadata", ["Name", "Value"], Object.entries(key?.metadata ?? {}));
  return {
    expiry: expiry.element,
    fields: [
      sideBySide(field("Request limit", max), period),
      field(
        "Allowed addresses",
        addresses,
        "Addresses or CIDR ranges, one a line. Empty allows any.",
      ),
      resources.element,
      metadata.element,
    ],
    read: () => ({
      expires_at: expiry.read(),
      rate_limit: max.value ? { max: max.valueAsNumber, window: valuesIn(period)[0].trim() } : null,
      ip_allowlist: unlessEmpty(items(addresses.value)),
      resources: unlessEmpty(
        Object.fromEntries(resources.read().map(([scope, ids]) => [scope.trim(), items(ids)])),
      ),
      metadata: unlessEmpty(Object.fromEntries(metadata.read())),
    }),
  };
}

/** @param {string} text */
function items(text) {
  return text
    .split(/[,\n]/)
    .map((item) => item.trim())
    .filter(Boolean);
}

/** @param {object} collection */
function unlessEmpty(collection) {
  return Object.keys(collection).length > 0 ? collection : null;
}
