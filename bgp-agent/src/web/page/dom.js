// Makes elements. Whatever is not an element becomes a text node, so no name can ever be markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value != null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

/** Gives `parent` these children. Those that are as they were stay, and the others keep their focus and scroll. */
export function show(parent, ...children) {
  const next = [...fill(document.createDocumentFragment(), {}, children).childNodes];
  const focused = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  next.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) return parent.append(child);
    if (old.isEqualNode(child)) return;
    const scrolled = old.scrollTop;
    old.replaceWith(child);
    if (scrolled) child.scrollTop = scrolled;
  });
  while (parent.childNodes.length > next.length) parent.lastChild.remove();
  if (focused) [...parent.querySelectorAll("[data-key]")].find((it) => it.dataset.key === focused)?.focus();
}

export const count = (number) => number.toLocaleString("en");

export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

export const brief = (number) => number.toLocaleString("en", { notation: "compact", maximumFractionDigits: 1 });

export const clip = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

export function span(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}
