// One thing and those that it is linked to: on both sides of it, or on one if room is short.

import { svg } from "../dom.js";
import { narrow } from "../places.js";
import { box, BOX_HEIGHT, curve, picture } from "./box.js";

const ROW = BOX_HEIGHT + 10;
const SIZES = {
  narrow: { centre: 112, gap: 30, spoke: 176 },
  oneSided: { centre: 150, gap: 110, spoke: 200 },
  twoSided: { centre: 230, gap: 100, spoke: 300 },
};

/** `centre` and each spoke are as for `box`. A spoke's `strength`, up to 1, thickens its line. */
export function fan(label, centre, spokes, { isWide = false } = {}) {
  const sides = isWide && !narrow.matches && spokes.length > 1 ? 2 : 1;
  const size = narrow.matches ? SIZES.narrow : isWide ? SIZES.twoSided : SIZES.oneSided;
  const reach = size.gap + size.spoke;
  const split = sides === 2 ? Math.floor(spokes.length / 2) : 0;
  const height = Math.max(spokes.length - split, 1) * ROW;
  const [x, y] = [(sides - 1) * reach + size.centre / 2, height / 2];

  const column = (members, direction) =>
    members.map((spoke, index) => {
      const start = [x + (direction * size.centre) / 2, y];
      const end = [start[0] + direction * size.gap, y + (index - (members.length - 1) / 2) * ROW];
      const line = svg("path.edge", {
        d: `M${start}${curve(start, end)}`,
        "stroke-width": 1 + 2 * (spoke.strength ?? 0.3),
        "data-tone": spoke.tone,
        "data-dashed": spoke.isDashed,
      });
      return [line, box(spoke, end[0] + (direction * size.spoke) / 2, end[1], size.spoke)];
    });

  return picture(
    label,
    sides * reach + size.centre,
    height,
    column(spokes.slice(0, split), -1),
    column(spokes.slice(split), 1),
    box({ ...centre, tone: "centre" }, x, y, size.centre),
  );
}
