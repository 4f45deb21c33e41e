// One measure against chain depth, as SVG. Depth is on a log scale, and whiskers span the rounds.
import { figure } from "../measure.js";
import type { Result } from "./results.js";

const [WIDTH, HEIGHT] = [800, 400];
const [LEFT, RIGHT, TOP, BOTTOM] = [76, 600, 52, 344];
const COLOURS: Record<string, string> = {
  "svd, vhost-user": "#0969da",
  "QEMU on the file": "#d1500f",
  "qemu-storage-daemon": "#6e7781",
  svd: "#0969da",
  "svd, no index": "#6fb1f5",
  "qemu-nbd": "#d1500f",
  "nbdkit, raw": "#6e7781",
};

const text = (x: number, y: number, words: string, attributes = ""): string =>
  `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" ${attributes}>${words.replace(/[<&]/g, (c) => `&#${c.charCodeAt(0)};`)}</text>`;
const path = (points: number[][], attributes: string): string =>
  `<path d="M${points.map((point) => point.map((n) => n.toFixed(1))).join("L")}" fill="none" ${attributes}/>`;

/** About five round steps up to `most`. */
function stepFor(most: number): number {
  const power = 10 ** Math.floor(Math.log10(most / 5));
  return ([1, 2, 5].find((factor) => most / (factor * power) <= 6) ?? 10) * power;
}

export function plot(results: readonly Result[], measure: string): string {
  const points = results.filter((each) => each.measure === measure && !each.outOfTime && each.subject in COLOURS);
  const depths = [...new Set(points.map(({ depth }) => depth))];
  const most = Math.max(...points.map(({ max }) => max));
  const step = stepFor(most);
  const steps = Math.ceil(most / step);
  const x = (depth: number): number =>
    LEFT + 12 + (Math.log(depth) / Math.log(Math.max(...depths))) * (RIGHT - LEFT - 24);
  const y = (value: number): number => BOTTOM - (value / (steps * step)) * (BOTTOM - TOP);

  const parts = [text(LEFT, 28, `${measure} (${points[0].unit})`, 'font-size="16" font-weight="bold"')];
  for (let i = 0; i <= steps; i++) {
    parts.push(
      path(
        [LEFT, RIGHT].map((end) => [end, y(i * step)]),
        'stroke="#e1e4e8"',
      ),
    );
    parts.push(text(LEFT - 8, y(i * step) + 4, figure(i * step), 'text-anchor="end"'));
  }
  for (const depth of depths) parts.push(text(x(depth), BOTTOM + 20, figure(depth), 'text-anchor="middle"'));
  parts.push(text((LEFT + RIGHT) / 2, BOTTOM + 42, "layers in the chain", 'text-anchor="middle"'));

  const drawn = Object.entries(COLOURS).filter(([subject]) => points.some((point) => point.subject === subject));
  for (const [row, [subject, colour]] of drawn.entries()) {
    const series = points.filter((point) => point.subject === subject).sort((a, b) => a.depth - b.depth);
    // A server that was measured on one layer only is drawn as a level to compare with.
    const level = series.length === 1;
    const stroke = `stroke="${colour}" stroke-width="2.5"${level ? ' stroke-dasharray="6 5"' : ""}`;
    parts.push(
      path(
        level
          ? [LEFT, RIGHT].map((end) => [end, y(series[0].median)])
          : series.map((point) => [x(point.depth), y(point.median)]),
        stroke,
      ),
    );
    for (const { depth, median, min, max } of level ? [] : series) {
      parts.push(
        path(
          [min, max].map((value) => [x(depth), y(value)]),
          `stroke="${colour}"`,
        ),
      );
      parts.push(`<circle cx="${x(depth).toFixed(1)}" cy="${y(median).toFixed(1)}" r="4" fill="${colour}"/>`);
    }
    const legendY = TOP + 10 + row * 24;
    parts.push(
      path(
        [RIGHT + 14, RIGHT + 42].map((end) => [end, legendY]),
        stroke,
      ),
      text(RIGHT + 50, legendY + 4, subject),
    );
  }
  const frame = `viewBox="0 0 ${WIDTH} ${HEIGHT}" width="${WIDTH}" font-family="sans-serif" font-size="13" fill="#24292f"`;
  const background = `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`;
  return [`<svg xmlns="http://www.w3.org/2000/svg" ${frame}>`, background, ...parts, "</svg>"].join("\n");
}
