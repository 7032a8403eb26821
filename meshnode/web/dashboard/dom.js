// Builds elements, and merges them into the page.
//
// 1. A string is always a text node.
// 2. A merge keeps each element that has the same `key`, or else the same tag, class and rank among
//    its like. So the focus, a selection, what was typed and what was unfolded all stay.

const keys = new WeakMap();
const handlers = new WeakMap();

/** `h("a.quiet", { href }, "text")`. The attributes are optional; null and false are left out. */
export function h(selector, ...rest) {
  return build((tag) => document.createElement(tag), selector, rest);
}

export function svg(selector, ...rest) {
  return build(
    (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag),
    selector,
    rest,
  );
}

function build(create, selector, rest) {
  const [tag, ...classes] = selector.split(".");
  const element = create(tag);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name === "key") keys.set(element, value);
    else if (name === "on") listen(element, value);
    else element.setAttribute(name, value === true ? "" : value);
  }
  for (const node of toNodes(rest)) element.append(node);
  return element;
}

function toNodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}

function listen(element, byType = {}) {
  handlers.set(element, byType);
  for (const type of Object.keys(byType)) element.addEventListener(type, dispatch);
}

function dispatch(event) {
  handlers.get(event.currentTarget)[event.type]?.(event);
}

/** Makes `children` the content of `parent`, changing as little as it can. */
export function show(parent, ...children) {
  const focused = document.activeElement;
  mergeChildren(parent, toNodes(children));
  if (focused?.isConnected && focused !== document.activeElement) {
    focused.focus({ preventScroll: true }); // it was moved among its siblings
  }
}

function mergeChildren(parent, fresh) {
  const present = byIdentity([...parent.childNodes]);
  const wanted = byIdentity(fresh);
  for (const [identity, node] of present) if (!wanted.has(identity)) node.remove();
  let next = parent.firstChild;
  for (const [identity, node] of wanted) {
    const kept = present.get(identity);
    if (kept) merge(kept, node);
    if (kept && kept === next) next = next.nextSibling;
    else parent.insertBefore(kept ?? node, next);
  }
}

function byIdentity(nodes) {
  const counts = new Map();
  return new Map(
    nodes.map((node) => {
      const kind = `${node.nodeName} ${node.getAttribute?.("class")} ${keys.get(node)}`;
      counts.set(kind, (counts.get(kind) ?? 0) + 1);
      return [`${counts.get(kind)} ${kind}`, node];
    }),
  );
}

function merge(kept, fresh) {
  if (kept instanceof Text) {
    if (kept.data !== fresh.data) kept.data = fresh.data;
    return;
  }
  for (const name of kept.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") kept.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (kept.getAttribute(name) === value) continue;
    kept.setAttribute(name, value);
    if (name === "value") kept.value = value; // the view itself wants another, as after Back
  }
  listen(kept, handlers.get(fresh));
  mergeChildren(kept, [...fresh.childNodes]);
}
