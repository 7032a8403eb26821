// A labelled box, and the curve that joins two.

import { svg } from "../dom.js";
import { shape } from "../parts.js";
import { clip, clipStart } from "../words.js";

export const BOX_HEIGHT = 44;

const LETTER_WIDTH = 7;

/** `x` and `y` are its centre. With `hasShape`, the caption starts with its tone's shape. */
export function box({ label, caption, tone, href, isPath, isDashed, hasShape }, x, y, width) {
  const letters = Math.floor((width - 18) / LETTER_WIDTH);
  const transform = `translate(${x - width / 2} ${y - BOX_HEIGHT / 2})`;
  const group = svg(
    "g.box",
    { key: label, transform, "data-tone": tone, "data-dashed": isDashed },
    svg("title", `${label}: ${caption}`),
    svg("rect", { width, height: BOX_HEIGHT, rx: 8 }),
    svg("text.label", { x: 10, y: 18 }, (isPath ? clipStart : clip)(label, letters)),
    hasShape && shape(tone, { transform: "translate(10 24)" }),
    svg("text.caption", { x: hasShape ? 26 : 10, y: 34 }, clip(caption, letters + 3)),
  );
  return href ? svg("a", { key: href, href }, group) : group;
}

/** The part of a path from one point on to another, level at both ends unless `isUpright`. */
export function curve([x1, y1], [x2, y2], isUpright = false) {
  const [x, y] = [(x1 + x2) / 2, (y1 + y2) / 2];
  return isUpright ? `C${x1} ${y} ${x2} ${y} ${x2} ${y2}` : `C${x} ${y1} ${x} ${y2} ${x2} ${y2}`;
}

export function picture(label, width, height, ...content) {
  const frame = {
    viewBox: `-2 -2 ${width + 4} ${height + 4}`,
    width: width + 4,
    height: height + 4,
  };
  return svg("svg.picture", { ...frame, role: "group", "aria-label": label }, content);
}
