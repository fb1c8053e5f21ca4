// Custom roles: a tenant's own, or the global ones while the operator has no tenant open.

import { call, caller, inTenant, listPage } from "./api.js";
import { badge, button, chips, dialog, field, h, pagedTable, pageHeader, toast } from "./dom.js";
import { scopePicker } from "./key-form.js";

/** @import { Role } from "./api.js" */

export function rolesPage() {
  const { mode, workspace_id } = caller();
  const global = !inTenant();
  const mayEdit = mode !== "test" && !workspace_id;

  /** @param {Role} role */
  function actions(role) {
    if (role.global && !global) return badge("global", "info");
    const edit = button("Edit", () => editRole(role, list.reload), {
      look: "small",
      about: role.name,
    });
    const remove = button("Delete", () => deleteRole(role, list.reload), {
      look: "small danger",
      about: role.name,
    });
    return mayEdit && h("div", { class: "actions" }, edit, remove);
  }

  /** @type {ReturnType<typeof pagedTable<Role>>} */
  const list = pagedTable({
    columns: [
      [
        "Name",
        (role) =>
          h(
            "div",
            { class: "titled" },
            h("strong", {}, role.name),
            h("small", {}, role.description),
          ),
      ],
      ["Scopes", (role) => chips(role.scopes)],
      ["Actions", actions],
    ],
    load: (cursor) => listPage("/v1/roles", cursor),
    empty: "No custom roles yet.",
  });
  const create =
    mayEdit &&
    button("Create role", () => editRole(null, list.reload), { look: "primary", icon: "plus" });
  const header = global
    ? pageHeader("Global roles", "Sets of scopes that every tenant can assign to its keys.", create)
    : pageHeader(
        "Roles",
        "Named sets of scopes. Editing a role changes every key that has it.",
        create,
      );
  return h("div", {}, header, h("div", { class: "card" }, list.element));
}

/**
 * @param {Role | null} role None creates one.
 * @param {() => void} done
 */
function editRole(role, done) {
  const name = h("input", { value: role?.name, required: true, placeholder: "Support" });
  const description = h("textarea", { rows: 2 }, role?.description);
  const scopes = scopePicker(caller().scopes, role?.scopes ?? []);
  async function submit() {
    const settings = {
      name: name.value.trim(),
      description: description.value.trim() || null,
      scopes: scopes.read(),
    };
    await (role
      ? call("PATCH", `/v1/roles/${role.id}`, settings)
      : call("POST", "/v1/roles", settings));
    toast(role ? "Role updated" : "Role created");
    done();
  }
  const fields = [field("Name", name), field("Description", description), scopes.element];
  const [title, action] = role ? ["Edit role", "Save changes"] : ["Create a role", "Create role"];
  dialog({ title, fields, action, kind: "wide", submit });
}

/**
 * @param {Role} role
 * @param {() => void} done
 */
function deleteRole(role, done) {
  async function submit() {
    await call("DELETE", `/v1/roles/${role.id}`);
    toast("Role deleted");
    done();
  }
  const fields = [
    h("p", {}, h("strong", {}, role.name), " is removed for good, provided that no key has it."),
  ];
  dialog({ title: "Delete this role?", fields, action: "Delete role", kind: "danger", submit });
}
