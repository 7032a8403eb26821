// Buttons, forms and dialogs. Each runs its action once at a time, reports a failure and refreshes.

import { h, show } from "./dom.js";
import { prose } from "./parts.js";
import { refresh } from "./screen.js";
import { capital } from "./words.js";

const TOAST_MS = 4000;

const busy = new WeakSet();
let toastTimer = 0;

/** A failure stays until it is dismissed, or the next action begins. */
function toast(text, isFailure = false) {
  const place = document.getElementById("toast");
  const dismiss = isFailure && h("button", { on: { click: () => toast("") } }, "Dismiss");
  show(place, text && h("p", h("span", prose(capital(text))), dismiss));
  clearTimeout(toastTimer);
  if (text && !isFailure) toastTimer = setTimeout(() => toast(""), TOAST_MS);
}

async function run(control, action, done, onFailure = (text) => toast(text, true)) {
  if (busy.has(control)) return;
  busy.add(control);
  toast("");
  try {
    const said = await action();
    toast(typeof said === "string" ? said : (done ?? ""));
  } catch (error) {
    onFailure(error.message);
  }
  await refresh();
  busy.delete(control);
}

/** `look` is "primary", "danger" or "quiet". `done` is said afterwards. `name` is read aloud. */
export function button(label, action, { look, done, name, key = label } = {}) {
  const click = (event) => run(event.currentTarget, action, done);
  const attributes = { type: "button", key, "data-look": look, "aria-label": name, on: { click } };
  return h("button", attributes, label);
}

/** A button that asks first; `question` is as for `ask`. */
export function asking(label, question, { look, name } = {}) {
  const click = () => ask({ verb: label, ...question });
  const attributes = { type: "button", key: label, "data-look": look, "aria-label": name };
  return h("button", { ...attributes, "aria-haspopup": "dialog", on: { click } }, label);
}

export function submit(label, look = "primary") {
  return h("button", { type: "submit", "data-look": look }, label);
}

export function field(label, control) {
  return h("label.field", h("span", label), control);
}

/**
 * `action` gets the values by name, and a function that takes what was sent out of a field.
 * Any text that it returns is said.
 */
export function form(attributes, action, ...content) {
  return h("form", {
    ...attributes,
    on: submission((element) => run(element, bound(element, action))),
  }, content);
}

function bound(element, action) {
  const values = Object.fromEntries(new FormData(element));
  const clear = (name) => {
    const control = element.elements[name];
    if (control.value.startsWith(values[name])) {
      control.value = control.value.slice(values[name].length); // more may have been typed since
    }
  };
  return () => action(values, clear);
}

function submission(onSubmit) {
  return {
    submit(event) {
      event.preventDefault();
      onSubmit(event.currentTarget);
    },
    keydown(event) {
      if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
      event.preventDefault();
      event.currentTarget.requestSubmit();
    },
  };
}

/** Runs `action` with the values of `fields` once confirmed. A failure keeps the dialog open. */
function ask({ title, text, fields, verb, isDestructive, action, done }) {
  const failure = h("p.failure", { role: "alert" });
  const confirm = async (values) => {
    await action(values);
    dialog.close();
  };
  const onFailure = (message) => show(failure, prose(capital(message)));
  const on = submission((element) => run(element, bound(element, confirm), done, onFailure));
  const actions = h(
    "div.actions",
    closer("Back"),
    submit(verb, isDestructive ? "danger" : "primary"),
  );
  const dialog = open(title, h("form", { on }, text && h("p", text), fields?.(), failure, actions));
}

export function tell(title, ...content) {
  const body = h("div.scrolls", { tabindex: 0, role: "group", "aria-label": title }, content);
  open(title, body, h("div.actions", closer("Close")));
}

function closer(label) {
  const click = (event) => event.currentTarget.closest("dialog").close();
  return h("button", { type: "button", on: { click } }, label);
}

function open(title, ...content) {
  const close = () => dialog.remove();
  const dialog = h("dialog", { "aria-label": title, on: { close } }, h("h2", title), content);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}
