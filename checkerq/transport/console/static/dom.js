// Builds elements, and updates a page in place so that focus and selection survive.

const HANDLERS = ["onchange", "onclick", "onsubmit"];

/** Children that are not nodes become text. `data-key` identifies a node among its siblings. */
export function h(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) element[name] = value;
    else if (present(value)) element.setAttribute(name, value === true ? "" : value);
  }
  for (const child of children.flat(Infinity).filter(present)) element.append(child);
  return element;
}

const present = (value) => value !== null && value !== undefined && value !== false;

export function show(parent, ...children) {
  updateChildren(parent, h("div", {}, children));
}

function keyed(parent) {
  const counts = new Map();
  return [...parent.childNodes].map((node) => {
    const kind = `${node.nodeName} ${node.dataset?.key ?? ""}`;
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    return [`${counts.get(kind)} ${kind}`, node];
  });
}

function updateChildren(parent, model) {
  const old = new Map(keyed(parent));
  const wanted = keyed(model).map(([key, node]) => {
    const kept = old.get(key);
    old.delete(key);
    return kept ? update(kept, node) : node;
  });
  for (const node of old.values()) node.remove();

  let next = parent.firstChild;
  for (const node of wanted) {
    // Moving a node drops its focus and selection, so a node that is in use stays in place and the
    // other nodes are moved instead.
    if (node.parentNode === parent && inUse(node)) {
      while (next !== node) {
        const passed = next;
        next = next.nextSibling;
        parent.append(passed);
      }
    }
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function inUse(node) {
  return node.contains(document.activeElement) || node.contains(getSelection().anchorNode);
}

function update(node, model) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== model.data) node.data = model.data;
    return node;
  }
  if (node.nodeName === "IFRAME") return node.srcdoc === model.srcdoc ? node : swap(node, model);
  for (const name of node.getAttributeNames()) {
    if (!model.hasAttribute(name) && name !== "open") node.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (node.getAttribute(name) === value) continue;
    node.setAttribute(name, value);
    // Once a field has been edited, it no longer follows its attribute. It must after "Back".
    if (name === "value" && node.nodeName === "INPUT") node.value = value;
    if (name === "selected") node.selected = true;
  }
  for (const name of HANDLERS) node[name] = model[name];
  updateChildren(node, model);
  return node;
}

function swap(node, model) {
  node.replaceWith(model);
  return model;
}
