import { fill, h } from "./ui.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [300, 112, 46, 10, 94];

function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** The least of 1, 2, 5, 10, 20 and so on that is not below `value`. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((step) => step * power >= value);
}

/** A line chart. `series` maps each name to a function from a point to its value, or to nothing for a gap. */
export function chart(title, points, series, format, least = 1) {
  const lines = Object.entries(series).map(([name, pick]) => ({ name, values: points.map((point) => pick(point) ?? null) }));
  const top = roundUp(Math.max(least, ...lines.flatMap((line) => line.values)));
  const x = (index) => LEFT + (index * (WIDTH - LEFT - 2)) / (points.length - 1);
  const y = (value) => BOTTOM - (value * (BOTTOM - TOP)) / top;
  const step = (value, index) => `${x(index).toFixed(1)} ${y(value).toFixed(1)}h0`;
  const path = ({ values }) => values.map((value, index) => (value === null ? "" : `${(values[index - 1] ?? null) === null ? "M" : "L"}${step(value, index)}`)).join("");
  const latest = ({ name, values }) => {
    const value = values.at(-1);
    if (value === null && lines.every((line) => line.values.at(-1) === null)) return lines[0].name === name ? "no figure now" : "";
    const shown = value === null ? "–" : format(value);
    return lines.length > 1 ? `${name} ${shown}` : `${shown} ${name}`;
  };
  const weekday = Date.parse(points.at(-1).at) - Date.parse(points[0].at) > 12 * 3600000 ? "short" : undefined;
  const clock = (point) => new Date(point.at).toLocaleTimeString([], { weekday, hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
  const level = (value) => [
    svg("line", { x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 5, y: y(value) + 3, "text-anchor": "end" }, format(value)),
  ];
  return h(
    "figure",
    { class: "card" },
    h("figcaption", {}, h("h3", {}, title), h("div", { class: "legend" }, lines.map((line, index) => h("span", { class: `series-${index}` }, latest(line))))),
    svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${title}, over time` },
      [0, top].map(level),
      svg("text", { x: LEFT, y: HEIGHT - 4 }, clock(points[0])),
      svg("text", { x: WIDTH, y: HEIGHT - 4, "text-anchor": "end" }, clock(points.at(-1))),
      lines.map((line, index) => path(line) && svg("path", { class: `series-${index}`, d: path(line) })),
    ),
  );
}
