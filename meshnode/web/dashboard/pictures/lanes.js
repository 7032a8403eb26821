// A history as a list, with its graph drawn in lanes beside it. Children come before their parents.

import { h, svg } from "../dom.js";

const LANE = 14;
const MAX_LANES = 8; // any further ones share the last
const DOT_Y = 18;

const x = (lane) => 7 + LANE * Math.min(lane, MAX_LANES - 1);

/** Each item has an `id` and `parents`. */
export function lanes(items, describe) {
  const rows = layOut(items);
  const width = x(Math.max(0, ...rows.map((row) => row.widest))) + LANE;
  const entry = (row, index) =>
    h("li", { key: items[index].id }, draw(row, width), h("div", describe(items[index])));
  return h("ol.lanes", rows.map(entry));
}

function layOut(items) {
  const awaited = []; // for each lane, the id that it leads down to
  const free = () => (awaited.includes(null) ? awaited.indexOf(null) : awaited.length);
  return items.map(({ id, parents }) => {
    const open = [...awaited.keys()].filter((lane) => awaited[lane] !== null);
    const arriving = open.filter((lane) => awaited[lane] === id);
    const passing = open.filter((lane) => awaited[lane] !== id);
    const own = arriving[0] ?? free();
    for (const lane of [own, ...arriving]) awaited[lane] = null;
    const leaving = parents.map((parent, index) => {
      const lane = index === 0 ? own : awaited.includes(parent) ? awaited.indexOf(parent) : free();
      awaited[lane] = parent;
      return lane;
    });
    return { own, arriving, passing, leaving, widest: Math.max(own, ...open, ...leaving) };
  });
}

function draw({ own, arriving, passing, leaving }, width) {
  const down = (lane, y1) => svg("line", { x1: x(lane), x2: x(lane), y1, y2: "100%" });
  const bend = (from, to, y) => {
    const middle = y + DOT_Y / 2;
    const d = `M${x(from)} ${y}C${x(from)} ${middle} ${x(to)} ${middle} ${x(to)} ${y + DOT_Y}`;
    return svg("path", { d });
  };
  return svg(
    "svg",
    { width, "aria-hidden": "true" },
    passing.map((lane) => down(lane, 0)),
    arriving.map((lane) => bend(lane, own, 0)),
    leaving.map((lane) => [bend(own, lane, DOT_Y), down(lane, 2 * DOT_Y)]),
    svg("circle", { cx: x(own), cy: DOT_Y, r: 4, "data-head": arriving.length === 0 }),
  );
}
