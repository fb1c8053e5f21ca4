// Signing in, the frame around every page, and which page the address names.

import { addressOf, here } from "./address.js";
import { allKeysPage } from "./all-keys.js";
import * as api from "./api.js";
import { button, dialog, field, fill, form, h, icon, keepFocus, problem, toast } from "./dom.js";
import { eventsPage } from "./events.js";
import { keyPage } from "./key-detail.js";
import { dormantPage, keysPage } from "./keys.js";
import { operatorOverview, tenantOverview } from "./overview.js";
import { rolesPage } from "./roles.js";
import { keptToken, noteLeaving } from "./storage.js";
import { tenantUsagePage } from "./tenant-usage.js";
import { pauseTenantButton, tenantsPage } from "./tenants.js";

/** @typedef {{path: string, label: string, icon: import("./dom.js").Icon, page: () => Node}} Section */

/** @type {Section[]} */
const EVERYWHERE = [
  { path: "roles", label: "Roles", icon: "shield", page: rolesPage },
  { path: "events", label: "Audit log", icon: "log", page: eventsPage },
];
/** @type {Section[]} */
const IN_A_TENANT = [
  { path: "overview", label: "Overview", icon: "gauge", page: tenantOverview },
  { path: "keys", label: "Keys", icon: "key", page: keysPage },
  { path: "dormant", label: "Dormant", icon: "moon", page: dormantPage },
  ...EVERYWHERE,
];
/** @type {Section[]} */
const ACROSS_TENANTS = [
  { path: "overview", label: "Overview", icon: "gauge", page: operatorOverview },
  { path: "tenants", label: "Tenants", icon: "building", page: tenantsPage },
  { path: "keys", label: "Keys", icon: "key", page: allKeysPage },
  { path: "usage", label: "Usage", icon: "receipt", page: tenantUsagePage },
  ...EVERYWHERE,
];

const root = /** @type {HTMLElement} */ (document.getElementById("app"));
let latestVisit = 0;

api.hooks.secondFactor = askSecondFactor;
api.hooks.refused = (reason) => showSignIn(`You have been signed out. ${reason}`);
addEventListener("hashchange", () => api.signedIn() && visit());
// The back-forward cache would otherwise keep the page for whoever presses Back, however late.
addEventListener("pagehide", () => {
  noteLeaving();
  closeDialogs("dialog");
  fill(root);
});
addEventListener("pageshow", (event) => event.persisted && start());
start();

/** Carries on with this tab's sign-in, if it has one. */
async function start() {
  const token = keptToken();
  if (!token) return showSignIn();
  try {
    await api.signIn(token);
  } catch (error) {
    if (!api.refusesToken(error) && !api.hasCode(error, "insufficient_scope", "ip_not_allowed"))
      return showSetback(error, start);
    return api.hooks.refused(/** @type {Error} */ (error).message);
  }
  await visit();
}

/** Opens the tenant that the address names, and shows the page. */
async function visit() {
  const turn = ++latestVisit;
  const id = api.caller().operator ? here().tenant : null;
  const overtaken = () => turn !== latestVisit || !api.signedIn();
  if (id !== (api.openedTenant()?.id ?? null)) {
    // What was begun in one tenant must not be submitted in another.
    closeDialogs("dialog:not(.final)");
    fill(root);
  }
  let tenant = null;
  try {
    if (id) tenant = await api.call("GET", api.tenantPath(id));
  } catch (error) {
    if (overtaken()) return;
    if (!api.hasCode(error, "not_found")) return showSetback(error, visit);
    toast("There is no such tenant");
    history.replaceState(null, "", addressOf("tenants", null));
  }
  if (overtaken()) return;
  api.openTenant(tenant);
  showFrame();
}

/** @param {string} selector */
function closeDialogs(selector) {
  for (const open of document.querySelectorAll("dialog")) if (open.matches(selector)) open.close();
}

/**
 * An outage is no reason to sign anyone out.
 * @param {unknown} error
 * @param {() => void} retry
 */
function showSetback(error, retry) {
  const choices = h(
    "div",
    { class: "actions" },
    button("Try again", retry, { look: "primary" }),
    button("Sign out", signOut),
  );
  const panel = h(
    "div",
    { class: "card fields" },
    h("h1", {}, "The console could not load"),
    problem(error),
    choices,
  );
  fill(root, h("main", { class: "sign-in" }, brand(), panel));
}

function signOut() {
  history.replaceState(null, "", location.pathname);
  showSignIn();
}

/** @param {string} [reason] */
function showSignIn(reason) {
  api.signOut();
  closeDialogs("dialog");
  const token = h("input", { type: "password", required: true, autocomplete: "off" });
  const notice = reason ? problem(reason) : null;
  const fields = [
    notice,
    field(
      "Admin key or operator token",
      token,
      "Kept in this tab only, until you sign out or close it.",
    ),
  ];
  const signIn = form(fields, h("button", { class: "primary" }, "Sign in"), async () => {
    notice?.remove();
    await api.signIn(token.value.trim());
    await visit();
  });
  const panel = h("div", { class: "card" }, h("h1", {}, "Sign in to the console"), signIn);
  fill(root, h("main", { class: "sign-in" }, brand(), panel));
  document.title = "Sign in · keygate";
  token.focus();
}

function showFrame() {
  const sections = api.inTenant() ? IN_A_TENANT : ACROSS_TENANTS;
  const { section: path, id } = here();
  const section = sections.find((candidate) => candidate.path === path) ?? sections[0];
  if (section.path !== path) history.replaceState(null, "", addressOf(section.path));

  const links = sections.map((each) =>
    h(
      "a",
      { href: addressOf(each.path), "aria-current": each === section && "page" },
      icon(each.icon),
      each.label,
    ),
  );
  const up =
    api.openedTenant() && h("a", { href: addressOf("tenants", null) }, icon("back"), "Tenants");
  const sidebar = h(
    "header",
    { class: "sidebar" },
    brand(),
    identity(),
    h("nav", {}, up, ...links),
    button("Sign out", signOut, { look: "quiet", icon: "leave" }),
  );
  const isKey = section.page === keysPage && /^\w+$/.test(id ?? "");
  const main = h("main", {}, tenantBanner(), isKey ? keyPage(id) : section.page());
  fill(root, h("div", { class: "frame" }, sidebar, main));
  document.title = `${section.label} · keygate`;
  scrollTo(0, 0);
  keepFocus();
}

/** A key's own status does not say that its tenant is stopped. */
function tenantBanner() {
  const tenant = api.openedTenant();
  if (!tenant || tenant.status === "active") return null;
  return h(
    "div",
    { class: "notice warn banner" },
    h("p", {}, `This tenant is ${tenant.status}: none of its keys work.`),
    tenant.status === "suspended" &&
      pauseTenantButton(tenant, visit, { look: "small", about: "tenant" }),
  );
}

function brand() {
  return h("div", { class: "brand" }, h("img", { src: "/console/icon.svg", alt: "" }), "keygate");
}

function identity() {
  const { operator, tenant_id, mode, workspace_id } = api.caller();
  const who = operator ? "Operator" : mode === "test" ? "Test-mode admin" : "Tenant admin";
  const where = api.openedTenant()?.name ?? tenant_id ?? "All tenants";
  const workspace = workspace_id && h("small", {}, `Workspace ${workspace_id}`);
  return h(
    "div",
    { class: "identity" },
    h("small", {}, who),
    h("strong", { title: where }, where),
    workspace,
  );
}

/**
 * Asks for codes until one is accepted, and settles as the call that needed it does.
 * @param {(code: string) => Promise<unknown>} retry
 */
function askSecondFactor(retry) {
  const input = h("input", {
    class: "one-time-code",
    required: true,
    inputmode: "numeric",
    autocomplete: "one-time-code",
    pattern: " *([0-9] *){6}",
    title: "Six digits",
  });
  return new Promise((resolve, reject) => {
    const submit = () =>
      retry(input.value.replaceAll(" ", "")).then(resolve, (error) => {
        if (!api.hasCode(error, "otp_required", "rate_limited")) return reject(error);
        input.select();
        throw error.code === "otp_required"
          ? new Error("That code is wrong, or has been used.")
          : error;
      });
    const fields = [
      field(
        "One-time code",
        input,
        "From your authenticator app. It allows changes for five minutes.",
      ),
    ];
    dialog({ title: "Confirm it is you", fields, action: "Verify", submit }).addEventListener(
      "close",
      () => reject(new Error("Nothing was changed: a one-time code is required.")),
    );
  });
}
