// The parts that pages are made of. Strings only ever become text nodes, never markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | null | undefined | ((event: any) => unknown)>} Attributes */

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} [attributes] A function listens to the event of that name.
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value === true) element.setAttribute(name, "");
    else if (value || value === 0 || value === "") element.setAttribute(name, String(value));
  }
  return fill(element, ...children);
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.flatMap((child) => child || []));
  return element;
}

const ICONS = {
  gauge: "M4 20V10m5.3 10V4m5.4 16v-7M20 20V8",
  receipt: "M6 3h12v18l-3-2-3 2-3-2-3 2zM9 8h6m-6 4h6",
  filter: "M4 6h16M7 12h10m-7 6h4",
  key: "M11 12a4 4 0 1 1-8 0 4 4 0 0 1 8 0h10v4m-4-4v3",
  moon: "M20 14.5A8 8 0 0 1 9.5 4 8.2 8.2 0 1 0 20 14.5z",
  shield: "m12 3 7 3v6c0 4-3 7.5-7 9-4-1.5-7-5-7-9V6zM9 12l2 2 4-4",
  log: "M9 6h11M9 12h11M9 18h11M4 6h1M4 12h1M4 18h1",
  building: "M3 20h18M5 20V4h9v16m0-11h5v11M8.5 8h2m-2 4h2m-2 4h2",
  plus: "M12 5v14M5 12h14",
  copy: "M9 9h11v11H9zM5 15H4V4h11v1",
  close: "m6 6 12 12M18 6 6 18",
  back: "m14 6-6 6 6 6",
  leave: "M10 4H5v16h5m5-12 4 4-4 4m4-4H9",
};

/** @typedef {keyof typeof ICONS} Icon */

/** @param {Icon} name */
export function icon(name) {
  const namespace = "http://www.w3.org/2000/svg";
  const svg = document.createElementNS(namespace, "svg");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("aria-hidden", "true");
  svg.appendChild(document.createElementNS(namespace, "path")).setAttribute("d", ICONS[name]);
  return svg;
}

/**
 * @param {string} label
 * @param {() => unknown} action
 * @param {{look?: string, icon?: Icon, about?: string}} [options] `about` tells apart the like buttons of a list.
 */
export function button(label, action, options = {}) {
  const spoken = options.about && `${label} ${options.about}`;
  const attributes = {
    type: "button",
    class: options.look,
    "aria-label": spoken,
    click: () => action(),
  };
  return h("button", attributes, options.icon && icon(options.icon), label);
}

/** @param {string} text */
export const muted = (text) => h("span", { class: "muted" }, text);

/** @param {string} text */
export const code = (text) => h("code", {}, text);

/** @param {string} text */
export const capitalize = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/**
 * @param {string} text
 * @param {string} [tone]
 */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, capitalize(text));

/**
 * @param {string[]} items
 * @param {number} [most]
 */
export function chips(items, most = items.length) {
  const rest = items.slice(most);
  const more =
    rest.length > 0 && h("span", { class: "muted", title: rest.join("\n") }, `+${rest.length}`);
  return h("span", { class: "chips" }, ...items.slice(0, most).map(code), more);
}

const ABSOLUTE = new Intl.DateTimeFormat("en", {
  dateStyle: "medium",
  timeStyle: "long",
  hourCycle: "h23",
});
const RELATIVE = new Intl.RelativeTimeFormat("en");
/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [
  ["year", 365 * 86400],
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
];

/** @param {string} time */
export function exactTime(time) {
  return h("time", { datetime: time }, ABSOLUTE.format(new Date(time)));
}

/** @param {string | null} time */
export function relativeTime(time) {
  if (!time) return muted("Never");
  const seconds = (Date.parse(time) - Date.now()) / 1000;
  const unit = UNITS.find(([, length]) => Math.abs(seconds) >= length);
  const text = unit ? RELATIVE.format(Math.round(seconds / unit[1]), unit[0]) : "Just now";
  return h("time", { datetime: time, title: ABSOLUTE.format(new Date(time)) }, text);
}

/** @param {string} message */
export function toast(message) {
  const note = h("p", {}, message);
  document.getElementById("toasts")?.replaceChildren(note);
  setTimeout(() => note.remove(), 4000);
}

/** @param {unknown} error */
export function problem(error) {
  const message = error instanceof Error ? error.message : String(error);
  // The API sets the names of fields in backticks.
  const parts = message.split(/`([^`]+)`/).map((part, index) => (index % 2 ? code(part) : part));
  return h("p", { class: "notice bad", role: "alert" }, ...parts);
}

/**
 * @param {string} title
 * @param {Child} summary
 * @param {Child[]} actions
 */
export function pageHeader(title, summary, ...actions) {
  const words = h("div", {}, h("h1", { tabindex: -1 }, title), h("p", {}, summary));
  return h("header", { class: "page-header" }, words, h("div", { class: "actions" }, ...actions));
}

/**
 * @param {string} title
 * @param {Child} control
 * @param {Child[]} content
 */
export function card(title, control, ...content) {
  return h("section", { class: "card" }, h("header", {}, h("h2", {}, title), control), ...content);
}

/**
 * A box that shows what `build` makes, or why it failed. Of overlapping loads the last one wins.
 * @param {(superseded: () => boolean) => Promise<Child[]>} build
 */
export function loader(build) {
  const element = h("div", { class: "loader" });
  let latest = 0;
  async function reload() {
    const turn = ++latest;
    const superseded = () => turn !== latest;
    element.setAttribute("aria-busy", "true");
    const content = await build(superseded).catch((error) => [
      h("div", { class: "empty" }, problem(error), button("Try again", reload)),
    ]);
    if (superseded()) return;
    fill(element, ...content).removeAttribute("aria-busy");
    keepFocus();
  }
  reload();
  return { element, reload };
}

/** Keeps the keyboard in the page when what it was on has gone. */
export function keepFocus() {
  if (document.activeElement !== document.body) return;
  document.querySelector("h1")?.focus({ preventScroll: true });
}

// Lists

/**
 * @template T
 * @typedef {[heading: string, cell: (item: T) => Child][]} Columns
 */

/**
 * @template T
 * @param {Columns<T>} columns
 * @param {T[]} items
 */
export function table(columns, items) {
  const head = h("tr", {}, ...columns.map(([heading]) => h("th", { scope: "col" }, heading)));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, ...rows(columns, items)));
}

/**
 * @template T
 * @param {Columns<T>} columns
 * @param {T[]} items
 */
function rows(columns, items) {
  return items.map((item) =>
    h(
      "tr",
      {},
      ...columns.map(([heading, cell]) => h("td", { "data-label": heading }, cell(item))),
    ),
  );
}

// A filtered page may be empty, so a list reads on by itself, but not through a million records.
const PAGES_PER_SEARCH = 20;

/**
 * @template T
 * @param {object} list
 * @param {Columns<T>} list.columns
 * @param {(cursor: string | null) => Promise<{data: T[], next_cursor: string | null}>} list.load
 * @param {(item: T) => boolean} [list.keep]
 * @param {string} list.empty
 */
export function pagedTable({ columns, load, keep = () => true, empty }) {
  return loader(async (superseded) => {
    const grid = table(columns, []);
    const body = grid.tBodies[0];
    const footer = h("footer");
    /** @type {string | null} */
    let cursor = null;

    async function extend() {
      const before = body.rows.length;
      for (let pages = 0; pages < PAGES_PER_SEARCH; pages++) {
        const page = await load(cursor);
        body.append(...rows(columns, page.data.filter(keep)));
        cursor = page.next_cursor;
        if (!cursor || body.rows.length > before || superseded()) break;
      }
      const more = cursor && form([], h("button", {}, "Load more"), extend);
      const asked = footer.hasChildNodes();
      const found = body.rows.length > 0;
      grid.hidden = !found;
      fill(footer, !found && h("p", { class: "empty" }, cursor ? "No match so far." : empty), more);
      if (asked) body.rows.item(before)?.querySelector("a")?.focus();
    }

    await extend();
    return [grid, footer];
  });
}

/**
 * @param {string} label
 * @param {() => void} search
 */
export function searchBox(label, search) {
  let timer = 0;
  const input = () => {
    clearTimeout(timer);
    timer = setTimeout(search, 200);
  };
  const element = h("input", {
    type: "search",
    placeholder: label,
    "aria-label": label,
    spellcheck: "false",
    input,
  });
  /** @param {(string | null)[]} texts */
  const matches = (...texts) =>
    texts.some((text) => text?.toLowerCase().includes(element.value.trim().toLowerCase()));
  return { element, matches };
}

// Forms

/**
 * @param {Record<string, string>} options Labels by value.
 * @param {Attributes} [attributes]
 */
export function select(options, attributes) {
  return h("select", attributes, ...optionsOf(options));
}

/**
 * @param {string} label
 * @param {Record<string, string>} options
 */
export function optionGroup(label, options) {
  return h("optgroup", { label }, ...optionsOf(options));
}

/** @param {Record<string, string>} options */
function optionsOf(options) {
  return Object.entries(options).map(([value, label]) => h("option", { value }, label));
}

let lastId = 0;

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [hint]
 */
export function field(label, control, hint) {
  control.id = `field-${++lastId}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const small = hint && h("small", { id: `${control.id}-hint` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, small);
}

/** @param {Child[]} fields */
export const sideBySide = (...fields) => h("div", { class: "side-by-side" }, ...fields);

/**
 * Edits a list of tuples, such as names and values.
 * @param {string} legend
 * @param {string[]} labels
 * @param {string[][]} tuples
 * @param {Record<string, (label: string, value?: string) => HTMLElement>} [controls] By label, where a text box will not do.
 */
export function tupleEditor(legend, labels, tuples, controls = {}) {
  const list = h("div", { class: "tuples" });
  /** @param {string[]} tuple */
  function add(tuple) {
    const inputs = labels.map((label, index) => {
      const [spoken, value] = [`${legend}: ${label}`, tuple[index]];
      const box = { value, placeholder: label, "aria-label": spoken };
      return controls[label]?.(spoken, value) ?? h("input", box);
    });
    const remove = () => {
      row.remove();
      adder.focus();
    };
    const row = h(
      "div",
      {},
      ...inputs,
      h("button", { type: "button", "aria-label": "Remove row", click: remove }, icon("close")),
    );
    list.append(row);
    return inputs[0];
  }
  const adder = button("Add", () => add([]).focus(), {
    look: "small",
    icon: "plus",
    about: `to ${legend}`,
  });
  tuples.forEach(add);
  return {
    element: h("fieldset", {}, h("legend", {}, legend), list, adder),
    read: () =>
      [...list.children]
        .filter((row) => [...row.querySelectorAll("input")].some((input) => input.value))
        .map(valuesIn),
  };
}

/** @param {Element} part */
export function valuesIn(part) {
  const controls = /** @type {NodeListOf<HTMLInputElement>} */ (
    part.querySelectorAll("input, select")
  );
  return [...controls].map((control) => control.value);
}

/**
 * A form that submits once at a time, and shows what went wrong.
 * @param {Child[]} fields
 * @param {Child} buttons
 * @param {() => Promise<unknown>} submit
 */
export function form(fields, buttons, submit) {
  const outcome = h("div", { class: "outcome" });
  const element = h(
    "form",
    { autocomplete: "off" },
    h("div", { class: "fields" }, ...fields),
    outcome,
    buttons,
  );
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (element.hasAttribute("aria-busy")) return;
    element.setAttribute("aria-busy", "true");
    fill(outcome);
    await submit().catch((error) => fill(outcome, problem(error)));
    element.removeAttribute("aria-busy");
  });
  return element;
}

/**
 * @param {object} ask
 * @param {string} ask.title
 * @param {Child[]} ask.fields
 * @param {string} ask.action The label of the button that submits.
 * @param {() => Promise<unknown>} ask.submit Closes the dialog unless it throws.
 * @param {"wide" | "danger" | "final"} [ask.kind] A final dialog is left only by its button.
 */
export function dialog({ title, fields, action, submit, kind }) {
  const locked = () => kind === "final" || body.hasAttribute("aria-busy");
  const cancel = kind !== "final" && button("Cancel", () => locked() || element.close());
  const confirm = h("button", { class: kind === "danger" ? "danger solid" : "primary" }, action);
  const body = form(fields, h("footer", {}, cancel, confirm), () =>
    submit().then(() => element.close()),
  );
  const heading = h("h2", { id: `dialog-${++lastId}` }, title);
  const element = h(
    "dialog",
    { class: kind !== "danger" && kind, "aria-labelledby": heading.id },
    heading,
    body,
  );
  // Browsers let a page refuse `cancel` only once in a row, but the key itself every time.
  element.addEventListener(
    "keydown",
    (event) => event.key === "Escape" && locked() && event.preventDefault(),
  );
  element.addEventListener("close", () => {
    element.remove();
    keepFocus();
  });
  document.body.append(element);
  element.showModal();
  return element;
}

/**
 * Shows a secret until it is dismissed; then nothing in the page holds it.
 * @param {string} title
 * @param {string} secret
 * @param {string} advice
 */
export function showSecret(title, secret, advice) {
  const text = code(secret);
  const status = h("small", { role: "status" });
  async function copy() {
    try {
      await navigator.clipboard.writeText(secret);
      fill(status, "Copied to the clipboard.");
    } catch {
      // Pages served over plain HTTP, other than from loopback, have no clipboard.
      getSelection()?.selectAllChildren(text);
      fill(status, "Selected. Press Ctrl+C or ⌘C to copy.");
    }
  }
  const box = h("div", { class: "secret" }, text, button("Copy", copy, { icon: "copy" }));
  const fields = [
    h("p", { class: "notice warn" }, advice),
    h("div", { class: "field" }, box, status),
  ];
  dialog({ title, fields, action: "Done", kind: "final", submit: async () => {} });
}
