// Building and updating the page. Strings only ever become text nodes and attribute values, so
// nothing that a tenant or a node wrote can be taken for markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") element.style.cssText = value; // The policy forbids the attribute.
    else if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const classes = (...names) => names.filter(Boolean).join(" ");

function update(old, wanted) {
  if (old.nodeName !== wanted.nodeName) {
    old.replaceWith(wanted);
  } else if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== wanted.data) old.data = wanted.data;
  } else {
    for (const name of old.getAttributeNames()) {
      if (!wanted.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of wanted.attributes) {
      if (old.getAttribute(name) !== value) fill(old, { [name]: value }, []);
    }
    show(old, [...wanted.childNodes]);
  }
}

// Changes only what differs, so that focus, selections and tooltips survive each refresh.
export function show(parent, ...children) {
  const wanted = present(children);
  const old = [...parent.childNodes];
  wanted.forEach((child, i) => (old[i] ? update(old[i], child) : parent.append(child)));
  old.slice(wanted.length).forEach((child) => child.remove());
}

export const number = (value) => value.toLocaleString("en");

export const percent = (share) => `${(share * 100).toFixed(share > 0 && share < 0.1 ? 1 : 0)}%`;

export function bitRate(bits) {
  const step = Math.min(4, Math.floor(Math.log10(Math.max(bits, 1)) / 3));
  const scaled = bits / 1000 ** step;
  return `${scaled.toFixed(step && scaled < 10 ? 1 : 0)} ${["", "k", "M", "G", "T"][step]}b/s`;
}

export const endpoint = (address, port) =>
  address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`;

export const serviceKey = (service) => `${service.tenant}/${service.name}`;

export function groupBy(items, keysOf) {
  const groups = new Map();
  for (const item of items) {
    for (const key of [keysOf(item)].flat()) {
      if (!groups.has(key)) groups.set(key, []);
      groups.get(key).push(item);
    }
  }
  return (key) => groups.get(key) ?? [];
}
