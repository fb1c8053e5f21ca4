// The controls for when a key expires and for a limit's window.

import { field, h, select, sideBySide } from "./dom.js";

const DAY = 86_400_000;
const LIFETIMES = { 1: "1 day", 7: "7 days", 30: "30 days", 90: "90 days", 365: "1 year" };
const WINDOWS = ["1 second", "1 minute", "1 hour", "1 day", "calendar month"];

/**
 * A lifetime fills in the date, which can also be set by itself.
 * @param {string | null} [expiresAt]
 */
export function expiryFields(expiresAt) {
  const date = h("input", {
    type: "datetime-local",
    max: "9998-12-31T23:59",
    value: expiresAt && localTime(Date.parse(expiresAt)),
  });
  const lifetime = select({ ...LIFETIMES, date: "Until a date…" }, { change });
  lifetime.prepend(h("option", { value: "" }, "No expiry"));
  const follow = () => (lifetime.value = date.value ? "date" : "");
  date.addEventListener("input", follow);
  follow();

  function change() {
    if (lifetime.value === "date") return date.focus();
    date.value = lifetime.value && localTime(Date.now() + Number(lifetime.value) * DAY);
  }
  function read() {
    if (lifetime.value && !date.value) throw new Error("Choose the date on which the key expires.");
    return date.value ? new Date(date.value).toISOString() : null;
  }
  return {
    element: sideBySide(field("Lifetime", lifetime), field("Expires", date, "In your time zone.")),
    read,
  };
}

/**
 * The usual windows. Choosing another turns the list into a text box.
 * @param {string} label
 * @param {string} [chosen]
 */
export function windowPicker(label, chosen = "1 minute") {
  const windows = [...new Set([...WINDOWS, chosen])].map((each) => [each, each]);
  const list = select({ ...Object.fromEntries(windows), "": "Other…" }, { "aria-label": label });
  list.value = chosen;
  list.addEventListener("change", () => {
    if (list.value) return;
    const attributes = { id: list.id || null, "aria-label": label, placeholder: "15 minutes" };
    const text = h("input", attributes);
    list.replaceWith(text);
    text.focus();
  });
  return list;
}

/**
 * The value of a datetime-local input, which has no zone.
 * @param {number} time
 */
function localTime(time) {
  return new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}
