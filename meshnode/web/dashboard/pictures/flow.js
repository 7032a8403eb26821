// A graph with no cycle, in layers: left to right, or downwards if it is long or the window narrow.

import { h, svg } from "../dom.js";
import { narrow } from "../places.js";
import { box, BOX_HEIGHT, curve, picture } from "./box.js";

const BOX_WIDTH = 128;
const MAX_LAYERS_ACROSS = 6;

/** `steps` maps names to what `box` takes. An edge has `from`, `to`, `event` and `isTaken`. */
export function flow(label, steps, edges) {
  const { layers, routes } = arrange([...steps.keys()], edges);
  const isUpright = narrow.matches || layers.length > MAX_LAYERS_ACROSS;
  const [length, breadth] = isUpright ? [BOX_HEIGHT, BOX_WIDTH] : [BOX_WIDTH, BOX_HEIGHT];
  const [gap, pitch] = isUpright ? [40, breadth + 16] : [68, breadth + 24];
  const extent = Math.max(...layers.map((layer) => layer.length)) * pitch;
  const point = (along, across) => (isUpright ? [across, along] : [along, across]);

  /** The centre of a step or a waypoint, moved by `shift` half lengths. */
  const at = (stop, shift = 0) => {
    const depth = layers.findIndex((layer) => layer.includes(stop));
    const offset = layers[depth].indexOf(stop) - (layers[depth].length - 1) / 2;
    return point(depth * (length + gap) + ((1 + shift) * length) / 2, extent / 2 + offset * pitch);
  };

  const line = ({ edge, stops }) => {
    const legs = stops.slice(1).map((stop, index) => {
      const start = at(stops[index], 1);
      return `${index ? "L" : "M"}${start}${curve(start, at(stop, -1), isUpright)}`;
    });
    const head = `m${point(-6, -4)}l${point(6, 4)}l${point(-6, 4)}`;
    const tone = edge.isTaken ? "good" : "idle";
    return [
      svg("path.edge", { d: legs.join(""), "data-tone": tone, "data-dashed": !edge.isTaken }),
      svg("path.edge", { d: `M${at(stops.at(-1), -1)}${head}`, "data-tone": tone }),
    ];
  };

  const caption = ({ edge, stops }) => {
    const [start, end] = [at(stops[0], 1), at(stops[1], -1)];
    const middle = [(start[0] + end[0]) / 2, (start[1] + end[1]) / 2];
    const [x, y] = stops.length > 2 ? at(stops[1]) : middle;
    return svg("text.event", { x, y: isUpright ? y + 2 : y - 6 }, edge.event);
  };

  const boxes = [...steps].map(([name, step]) => box(step, ...at(name), BOX_WIDTH));
  const size = point(layers.length * (length + gap) - gap, extent);
  const drawn = picture(label, ...size, routes.map(line), routes.map(caption), boxes);
  return h("div.scrolls", { tabindex: 0 }, drawn);
}

/** A step goes one layer past all that lead to it. An edge has a waypoint in each it skips. */
function arrange(names, edges) {
  const depths = new Map(names.map((name) => [name, 0]));
  const isShort = ({ from, to }) => depths.get(to) <= depths.get(from);
  for (let round = 0; round < names.length && edges.some(isShort); round++) {
    for (const edge of edges.filter(isShort)) depths.set(edge.to, depths.get(edge.from) + 1);
  }
  const layers = Array.from({ length: Math.max(...depths.values()) + 1 }, () => []);
  for (const [name, depth] of depths) layers[depth].push(name);
  const routes = joined(edges).map((edge) => {
    const skipped = layers.slice(depths.get(edge.from) + 1, depths.get(edge.to));
    const waypoints = skipped.map(() => Symbol());
    skipped.forEach((layer, index) => layer.push(waypoints[index]));
    return { edge, stops: [edge.from, ...waypoints, edge.to] };
  });
  return { layers, routes };
}

/** Several events between the same two steps share a line. */
function joined(edges) {
  const byEnds = new Map();
  for (const edge of edges) {
    const ends = `${edge.from} ${edge.to}`;
    const other = byEnds.get(ends);
    const event = other ? `${other.event}, ${edge.event}` : edge.event;
    byEnds.set(ends, { ...edge, event, isTaken: edge.isTaken || other?.isTaken });
  }
  return [...byEnds.values()];
}
