// What both pages share. Text only ever enters a page as text.

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElement}
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/** @param {string} id @returns {HTMLElement} */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {string} id @returns {HTMLInputElement} */
export function input(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/** @param {number} count @returns {string} */
export function bytes(count) {
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), 5);
  return power ? `${(count / 1024 ** power).toFixed(2)} ${"KMGTP"[power - 1]}iB` : `${count} B`;
}

/** @param {number} share @param {string} className @returns {HTMLElement} */
export function meter(share, className) {
  const fill = make("span", `fill ${className}`);
  fill.style.width = `${100 * Math.min(share || 0, 1)}%`;
  return make("span", "meter", fill);
}

/** @param {(Node | string)[]} headings @param {(Node | string)[][]} rows @returns {HTMLElement} */
export function table(headings, rows) {
  const cell = (/** @type {Node | string} */ content) =>
    content instanceof HTMLTableCellElement ? content : make("td", "", content);
  const head = make("tr", "", ...headings.map((heading) => make("th", "", heading)));
  const body = rows.map((row) => make("tr", "", ...row.map(cell)));
  return make("table", "", make("thead", "", head), make("tbody", "", ...body));
}

/** @param {string} id @param {string} svg */
export function showFigure(id, svg) {
  byId(id).replaceChildren(new DOMParser().parseFromString(svg, "image/svg+xml").documentElement);
}

/**
 * Asks the server, and throws its {field, message} if it refuses. A body makes it a POST.
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function ask(path, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, body ? post : {});
  const answer = await response.json();
  if (!response.ok) throw answer;
  return answer;
}

/**
 * Like `ask`, but an answer that a later question has overtaken comes back as null.
 * @returns {typeof ask}
 */
export function latestOnly() {
  let asked = 0;
  return async (path, body) => {
    const turn = ++asked;
    try {
      const answer = await ask(path, body);
      return turn === asked ? answer : null;
    } catch (problem) {
      if (turn === asked) throw problem;
      return null;
    }
  };
}

export function offerThemes() {
  byId("theme").onclick = () => {
    const style = document.documentElement.style;
    const isDark = style.colorScheme ? style.colorScheme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
    style.colorScheme = isDark ? "light" : "dark";
  };
}
