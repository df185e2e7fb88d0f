// Building and updating the page. Strings only ever become text nodes or attribute values, never markup.

const SVG_TAGS = new Set(["svg", "g", "path", "line", "rect", "circle", "text", "title"]);

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child != null && child !== false);

/** An element from "tag.class.class". Attributes and children that are null or false are left out. */
export function h(name, attributes = {}, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  for (const [key, value] of Object.entries(attributes)) {
    if (value != null && value !== false) element.setAttribute(key, value);
  }
  element.append(...present(children));
  return element;
}

/** Makes `children` the content of `parent`. Nodes are kept where they can be, and with them focus and clicks. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) update(old, node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, node) {
  if (node instanceof Text) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  show(old, ...node.childNodes);
}

/** Calls `handle` with the data attributes of whatever is clicked that has this `data-action`. */
export function onAction(action, handle) {
  document.addEventListener("click", (event) => {
    const target = event.target.closest("[data-action]");
    if (target?.dataset.action === action) handle(target.dataset);
  });
}

/** A table whose `rows` are lists of cells' contents. A heading that starts with ">" is aligned right. */
export function table(headings, rows) {
  const cell = (tag, column, content) => h(headings[column].startsWith(">") ? `${tag}.number` : tag, {}, content);
  const head = h(
    "tr",
    {},
    headings.map((heading, column) => cell("th", column, heading.replace(/^>/, ""))),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      {},
      row.map((content, column) => cell("td", column, content)),
    ),
  );
  return h("div.table", {}, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}
