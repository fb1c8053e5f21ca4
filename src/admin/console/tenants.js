// The operator's list of tenants: open one, or create, edit, suspend or delete it.

import { addressOf, remembered } from "./address.js";
import { call, caller, listPage, tenantPath } from "./api.js";
import {
  badge,
  button,
  code,
  dialog,
  field,
  h,
  muted,
  pagedTable,
  pageHeader,
  relativeTime,
  searchBox,
  showSecret,
  sideBySide,
  toast,
  tupleEditor,
} from "./dom.js";
import { SHOWN_ONCE } from "./key-form.js";
import { mayHoldSecret } from "./key-search.js";
import { windowPicker } from "./limit-fields.js";

/** @import { Tenant } from "./api.js" */

const TONES = { active: "good", suspended: "warn", deleted: "bad" };

export function tenantsPage() {
  const search = searchBox("Search by name or id", () => list.reload());
  remembered("search", search.element, mayHoldSecret);
  /** @type {ReturnType<typeof pagedTable<Tenant>>} */
  const list = pagedTable({
    columns: [
      ["Name", nameCell],
      ["Status", statusCell],
      [
        "Reseller",
        (tenant) =>
          tenant.reseller_id
            ? h("span", { class: "name" }, code(tenant.reseller_id))
            : muted("None"),
      ],
      ["Created", (tenant) => relativeTime(tenant.created_at)],
      ["Actions", (tenant) => actions(tenant, list.reload)],
    ],
    load: (cursor) => listPage("/operator/tenants", cursor),
    keep: (tenant) => search.matches(tenant.name, tenant.id, tenant.reseller_id),
    empty: "No tenants found. Create one to get its first admin key.",
  });
  const create = button("Create tenant", createTenant, { look: "primary", icon: "plus" });
  const header = pageHeader("Tenants", "Open a tenant to manage its keys.", create);
  return h(
    "div",
    {},
    header,
    h("div", { class: "card" }, h("div", { class: "filters" }, search.element), list.element),
  );
}

/** @param {Tenant} tenant */
function nameCell(tenant) {
  const name =
    tenant.status === "deleted"
      ? muted(tenant.name)
      : h("a", { href: addressOf("overview", tenant.id) }, tenant.name);
  return h("div", { class: "titled" }, name, code(tenant.id));
}

/**
 * @param {Tenant} tenant
 * @param {() => void} done
 */
function actions(tenant, done) {
  if (tenant.status === "deleted") return null;
  const about = tenant.name;
  return h(
    "div",
    { class: "actions" },
    button("Edit", () => editTenant(tenant, done), { look: "small", about }),
    (caller().sealing || tenant.totp) &&
      button("Second factor", () => toggleSecondFactor(tenant, done), { look: "small", about }),
    pauseTenantButton(tenant, done, { look: "small", about }),
    button("Delete", () => deleteTenant(tenant, done), { look: "small danger", about }),
  );
}

/** @param {Tenant} tenant */
function statusCell({ status, totp }) {
  const guarded = totp && badge("second factor", "info");
  return h("span", { class: "chips" }, badge(status, `dot ${TONES[status]}`), guarded);
}

/**
 * Suspend or Resume, whichever the tenant is open to.
 * @param {Tenant} tenant
 * @param {() => void} done
 * @param {Parameters<typeof button>[2]} [options]
 */
export function pauseTenantButton(tenant, done, options) {
  const resumes = tenant.status === "suspended";
  const [verb, outcome, consequence] = resumes
    ? ["Resume", "resumed", "work again at once, except any that were suspended one by one."]
    : [
        "Suspend",
        "suspended",
        "stop working at once, admin keys too, until you resume the tenant. Nothing is lost.",
      ];
  async function submit() {
    await call("POST", `${tenantPath(tenant.id)}/${verb.toLowerCase()}`);
    toast(`Tenant ${outcome}`);
    done();
  }
  const ask = () =>
    dialog({
      title: `${verb} this tenant?`,
      fields: [h("p", {}, "The keys of ", h("strong", {}, tenant.name), ` ${consequence}`)],
      action: `${verb} tenant`,
      kind: resumes ? undefined : "danger",
      submit,
    });
  return button(verb, ask, options);
}

function createTenant() {
  const name = h("input", { required: true, placeholder: "Acme" });
  const id = h("input", { placeholder: "Generated" });
  const reseller = h("input", { placeholder: "None" });
  async function submit() {
    const settings = {
      name: name.value.trim(),
      id: id.value.trim() || undefined,
      reseller_id: reseller.value.trim() || undefined,
    };
    const { admin_key, ...tenant } = await call("POST", "/operator/tenants", settings);
    showSecret("Tenant created", admin_key.secret, `This is its first admin key. ${SHOWN_ONCE}`);
    location.hash = addressOf("keys", tenant.id);
  }
  const fields = [
    field("Name", name),
    sideBySide(field("Tenant id", id), field("Reseller id", reseller)),
  ];
  dialog({ title: "Create a tenant", fields, action: "Create tenant", submit });
}

/**
 * @param {Tenant} tenant
 * @param {() => void} done
 */
function editTenant(tenant, done) {
  const name = h("input", { required: true, value: tenant.name });
  const reseller = h("input", { placeholder: "None", value: tenant.reseller_id });
  const overrides = Object.entries(tenant.rate_limits ?? {}).map(([rateClass, limit]) => [
    rateClass,
    String(limit.max),
    limit.window,
  ]);
  const limits = tupleEditor("Rate limits", ["Route class", "Requests", "Per"], overrides, {
    Per: windowPicker,
  });
  async function submit() {
    const entries = limits
      .read()
      .map(([rateClass, max, period]) => [
        rateClass.trim(),
        { max: Number(max), window: period.trim() },
      ]);
    const settings = {
      name: name.value.trim(),
      reseller_id: reseller.value.trim() || null,
      rate_limits: Object.fromEntries(entries),
    };
    await call("PATCH", tenantPath(tenant.id), settings);
    toast("Tenant updated");
    done();
  }
  const fields = [field("Name", name), field("Reseller id", reseller), limits.element];
  dialog({ title: "Edit tenant", fields, action: "Save changes", kind: "wide", submit });
}

/**
 * @param {Tenant} tenant
 * @param {() => void} done
 */
function toggleSecondFactor(tenant, done) {
  async function submit() {
    const { otpauth_url } = await call(
      tenant.totp ? "DELETE" : "POST",
      `${tenantPath(tenant.id)}/totp`,
    );
    if (otpauth_url)
      showSecret(
        "Second factor is on",
        otpauth_url,
        "Give this to the tenant's admins for their authenticator app. It is not shown again.",
      );
    done();
  }
  const [action, need] = tenant.totp ? ["Turn off", "no longer need"] : ["Turn on", "need"];
  const fields = [
    h(
      "p",
      {},
      "Admins of ",
      h("strong", {}, tenant.name),
      ` will ${need} a one-time code to change keys and roles.`,
    ),
  ];
  dialog({ title: `${action} the second factor?`, fields, action, submit });
}

/**
 * @param {Tenant} tenant
 * @param {() => void} done
 */
function deleteTenant(tenant, done) {
  const typed = h("input", { required: true });
  async function submit() {
    if (typed.value.trim() !== tenant.id) throw new Error("That is not this tenant's id.");
    await call("DELETE", tenantPath(tenant.id));
    toast("Tenant deleted");
    done();
  }
  const fields = [
    h(
      "p",
      {},
      "Every key of ",
      h("strong", {}, tenant.name),
      " stops working at once. This cannot be undone.",
    ),
    field(`Type ${tenant.id} to confirm`, typed),
  ];
  dialog({ title: "Delete this tenant?", fields, action: "Delete tenant", kind: "danger", submit });
}
