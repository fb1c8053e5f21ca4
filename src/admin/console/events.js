// The audit log, whole or for one key.

import { remembered } from "./address.js";
import { inTenant, listPage } from "./api.js";
import { changeList } from "./changes.js";
import {
  badge,
  capitalize,
  code,
  exactTime,
  field,
  h,
  icon,
  muted,
  optionGroup,
  pagedTable,
  pageHeader,
  select,
} from "./dom.js";
import { isOurSecret } from "./key-search.js";
import { namer } from "./names.js";

/**
 * @typedef {object} AuditEvent
 * @property {string} type
 * @property {string | null} key_id
 * @property {string | null} role_id
 * @property {string} actor A key's id, "operator", "system" or a JWT's subject.
 * @property {import("./changes.js").Changes | null} changes
 * @property {string | null} request_id
 * @property {string} created_at
 */

const FAMILIES = {
  api_key: [
    "created",
    "updated",
    "rotated",
    "suspended",
    "resumed",
    "revoked",
    "expired",
    "deleted",
    "revealed",
  ],
  role: ["created", "updated", "deleted"],
  tenant: ["updated", "suspended", "resumed", "deleted"],
};
const NAMED_ACTORS = ["operator", "system"];

/** @type {Record<string, string>} */
const TONES = {
  created: "good",
  resumed: "good",
  rotated: "info",
  revealed: "warn",
  suspended: "warn",
  revoked: "bad",
  deleted: "bad",
};

export function eventsPage() {
  const change = () => list.reload();
  const type = remembered("type", typeFilter(change));
  const actor = remembered(
    "actor",
    h("input", { type: "search", placeholder: "Anyone", list: "actors", change }),
    isOurSecret,
  );
  actor.addEventListener("input", () => actor.value || change());
  const [from, to] = ["from", "to"].map((name) =>
    remembered(name, h("input", { type: "date", min: "1970-01-02", max: "9998-12-31", change })),
  );

  function filters() {
    const who = actor.value.trim();
    if (isOurSecret(who)) throw new Error("That is a secret. An actor is named by its key's id.");
    return {
      type: type.value,
      actor: NAMED_ACTORS.find((name) => name === who.toLowerCase()) ?? who,
      from: instant(from, "00:00:00"),
      to: instant(to, "23:59:59"),
    };
  }
  /** @param {string} who */
  function only(who) {
    actor.value = who;
    actor.dispatchEvent(new Event("input"));
    change();
  }
  /** @type {ReturnType<typeof eventTable>} */
  const list = eventTable(filters, only);
  const bar = h(
    "div",
    { class: "filters labelled" },
    field("Event", type),
    field("Actor", actor),
    field("From", from),
    field("To", to),
    h("datalist", { id: "actors" }, ...NAMED_ACTORS.map((value) => h("option", { value }))),
  );
  const subjects = inTenant() ? "keys, roles and the tenant" : "the global roles";
  return h(
    "div",
    {},
    pageHeader("Audit log", `Every change to ${subjects}, newest first.`),
    h("div", { class: "card" }, bar, list.element),
  );
}

/** @param {string} id */
export function keyHistory(id) {
  return eventTable(() => ({ key_id: id })).element;
}

/**
 * @param {() => import("./api.js").Query} filters
 * @param {(actor: string) => void} [only] Narrows the whole log to one actor. A key's log has none.
 */
function eventTable(filters, only) {
  const named = namer();
  /** @param {AuditEvent} event */
  function subject({ key_id, role_id }) {
    if (key_id) return named("key", key_id);
    return role_id ? named("role", role_id) : muted("This tenant");
  }
  /** @param {AuditEvent} event */
  function by({ actor }) {
    const name = NAMED_ACTORS.includes(actor) ? capitalize(actor) : actor;
    const title = "Show only this actor";
    const narrow =
      only &&
      h(
        "button",
        { class: "quiet", title, "aria-label": title, click: () => only(actor) },
        icon("filter"),
      );
    const who = /^key_\w+$/.test(actor) ? named("key", actor) : h("span", { class: "name" }, name);
    return h("div", { class: "actor" }, who, narrow);
  }
  /** @type {import("./dom.js").Columns<AuditEvent>} */
  const columns = [
    [
      "Event",
      (event) =>
        h(
          "div",
          { class: "event" },
          badge(typeName(event.type), TONES[event.type.split(".")[1]]),
          only && subject(event),
        ),
    ],
    ["Changes", (event) => changeList(event.changes, named)],
    ["By", by],
    [
      "When",
      ({ created_at, request_id }) =>
        h(
          "div",
          { class: "event" },
          exactTime(created_at),
          request_id && h("small", { title: "Request id" }, code(request_id)),
        ),
    ],
  ];
  const list = pagedTable({
    columns,
    load: (cursor) => listPage("/v1/keys/events", cursor, filters()),
    empty: only ? "No entries match." : "Nothing has been recorded yet.",
  });
  list.element.classList.add("log");
  return list;
}

/** @param {() => void} change */
function typeFilter(change) {
  const control = select({ "": "Any event" }, { change });
  for (const [family, verbs] of Object.entries(FAMILIES)) {
    if (!inTenant() && family !== "role") continue;
    const noun = typeName(family);
    const types = verbs.map((verb) => [`${family}.${verb}`, capitalize(`${noun} ${verb}`)]);
    const options = { [`${family}.*`]: `Any ${noun} event`, ...Object.fromEntries(types) };
    control.append(optionGroup(capitalize(`${noun}s`), options));
  }
  return control;
}

/** @param {string} type */
function typeName(type) {
  return type.replace("api_key", "key").replace(".", " ");
}

/**
 * A time of day on the chosen date, in the reader's zone. A year half typed is no date yet.
 * @param {HTMLInputElement} date
 * @param {string} time
 */
function instant(date, time) {
  return date.value && date.validity.valid ? new Date(`${date.value}T${time}`).toISOString() : null;
}
