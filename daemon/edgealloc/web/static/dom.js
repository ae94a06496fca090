// Making elements, and refreshing them under a user's hands. Ids only ever become text nodes and escaped addresses.

import { ofSelection, ofView } from "./address.js";
import { plural } from "./words.js";

// The first argument after the tag may be an object of attributes. Children that are false, null or "" are left out.
export function element(tag, ...children) {
  const node = document.createElement(tag);
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

// A key says which link it is from one refresh to the next.
export const anchor = (key, href, text, attributes) => element("a", { "data-key": key, href, ...attributes }, text);
export const link = (kind, id) => anchor(`${kind} ${id}`, ofSelection(kind, id), id, { "data-kind": kind });
export const waitersOf = ({ id, waiting }) => (
  anchor(`waiting for ${id}`, ofView("waiting", { for: id }), plural(waiting, "user waits", "users wait"))
);

function morph(old, children) {
  children.forEach((fresh, i) => {
    const node = old.childNodes[i];
    if (!node) return old.append(fresh);
    if (node.nodeName !== fresh.nodeName) return node.replaceWith(fresh);
    if (node.isEqualNode(fresh)) return;
    if (node.nodeType === Node.TEXT_NODE) return void (node.data = fresh.data);
    for (const { name } of [...node.attributes]) if (!fresh.hasAttribute(name)) node.removeAttribute(name);
    for (const { name, value } of fresh.attributes) node.setAttribute(name, value);
    morph(node, [...fresh.childNodes]);
  });
  while (old.childNodes.length > children.length) old.lastChild.remove();
}

let pressed = null;
let postponed = null;

// Changes only what differs, so that scrolling and selected text stay. Focus follows its link to another row.
export function render(container, ...children) {
  if (container.contains(pressed)) return void (postponed = () => render(container, ...children));
  const focused = container.contains(document.activeElement) && document.activeElement;
  const links = () => [...container.querySelectorAll("a")], key = focused?.dataset?.key, place = links().indexOf(focused);
  morph(container, [...element("div", ...children).childNodes]);
  if (!key || (focused.isConnected && focused.dataset.key === key)) return;
  const now = links(), same = now.filter((each) => each.dataset.key === key);
  (same[0] ?? now[Math.min(place, now.length - 1)])?.focus({ preventScroll: true });
}

// Nothing changes under a button or a finger that is down, until its click has been delivered.
addEventListener("pointerdown", ({ target, button }) => (pressed = button ? null : target));
for (const type of ["pointerup", "pointercancel", "blur"]) {
  addEventListener(type, () => setTimeout(() => {
    pressed = null;
    postponed?.();
    postponed = null;
  }));
}
