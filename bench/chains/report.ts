// The results as Markdown: each target beside what was measured, then every figure.
import { figure, markdownTable } from "../measure.js";
import { DAEMON, GUEST_IDLE, GUEST_RSS, GUEST_WORKLOADS, QEMU_FILE, SVD_VHOST } from "./guest-io.js";
import { BOOT, CONVERT, SNAPSHOT_SIZE, SNAPSHOT_TIME } from "./operations.js";
import type { Result } from "./results.js";
import { FIRST_BYTE, RSS, WORKLOADS } from "./workloads.js";

type Who = [subject: string, depth: number];

const OURS: Who = ["svd", 1000];
const OUR_FLAT: Who = ["svd", 1];
const QEMU_FLAT: Who = ["qemu-nbd", 1];

interface Target {
  measure: string;
  of?: Who;
  /** A ratio to this, or with `difference` the excess over it. Without it, the figure itself. */
  against?: Who;
  difference?: boolean;
  least?: number;
  most?: number;
}

const GUEST: Who = [SVD_VHOST, 1000];
const guest = (
  workload: keyof typeof GUEST_WORKLOADS,
  least: number,
  against: Who = [DAEMON, 1],
  of = GUEST,
): Target => ({
  measure: GUEST_WORKLOADS[workload].name,
  of,
  against,
  least,
});

const TARGETS: Target[] = [
  guest("guestRead32", 2),
  guest("guestRead32", 1, [QEMU_FILE, 1]),
  guest("guestRead1", 1.5),
  guest("guestMixed", 1.5),
  guest("guestCold", 1),
  guest("guestDirect", 1),
  guest("guestSequential", 0.8),
  guest("guestRead32", 0.9, [SVD_VHOST, 1], [SVD_VHOST, 10_000]),
  { measure: GUEST_RSS, of: GUEST, most: 70 },
  { measure: GUEST_IDLE, of: GUEST, most: 1 },
  { measure: WORKLOADS.read32.name, against: QEMU_FLAT, least: 1.8 },
  { measure: WORKLOADS.read32.name, against: OUR_FLAT, least: 0.9 },
  { measure: WORKLOADS.read32.name, of: ["svd", 10_000], against: OUR_FLAT, least: 0.85 },
  { measure: WORKLOADS.read1.name, against: QEMU_FLAT, least: 0.9 },
  { measure: WORKLOADS.mixed.name, against: QEMU_FLAT, least: 1.2 },
  { measure: WORKLOADS.cold.name, against: QEMU_FLAT, least: 0.9 },
  { measure: WORKLOADS.sequentialRead.name, against: ["nbdkit, raw", 1], least: 0.75 },
  { measure: RSS, most: 90 },
  { measure: RSS, against: OUR_FLAT, difference: true, most: 10 },
  { measure: FIRST_BYTE, of: ["qemu-nbd", 1000], against: OURS, least: 15 },
  { measure: SNAPSHOT_TIME, against: ["qemu-img", 1], most: 1 },
  { measure: SNAPSHOT_SIZE, against: ["qemu-img", 1], difference: true, most: 256 },
  { measure: CONVERT, of: OUR_FLAT, against: ["qemu-img", 1], most: 1.1 },
  { measure: CONVERT, against: ["qemu-img", 1], most: 1.5 },
  { measure: BOOT, against: OUR_FLAT, most: 1.1 },
];

const layers = (depth: number): string => `${depth.toLocaleString("en-US")} layer${depth === 1 ? "" : "s"}`;

function targetRows(results: readonly Result[]): string[][] {
  return TARGETS.flatMap(({ measure, of = OURS, against, difference, least, most }) => {
    const find = ([subject, depth]: Who): Result | undefined =>
      results.find(
        (each) => each.measure === measure && each.subject === subject && each.depth === depth && !each.outOfTime,
      );
    const [first, second] = [find(of), against && find(against)];
    if (!first || (against && !second)) return [];
    const value = !second ? first.median : difference ? first.median - second.median : first.median / second.median;
    const unit = second && !difference ? "×" : ` ${first.unit}`;
    const compared = [of, ...(against ? [against] : [])].map(([subject, depth]) => `${subject} at ${layers(depth)}`);
    const met = value >= (least ?? value) && value <= (most ?? value);
    const goal = `${least === undefined ? "≤" : "≥"} ${least ?? most}${unit}`;
    return [
      [measure, compared.join(difference ? " − " : " ÷ "), `${figure(value)}${unit}`, goal, met ? "met" : "**missed**"],
    ];
  });
}

function cell(result: Result | undefined): string {
  if (!result) return "";
  return result.outOfTime ? "out of time" : `${figure(result.median)} (${figure(result.min)}–${figure(result.max)})`;
}

export function report(results: readonly Result[]): string {
  const sections = [markdownTable(["measure", "compared", "result", "target", ""], targetRows(results))];
  for (const measure of new Set(results.map((result) => result.measure))) {
    const own = results.filter((result) => result.measure === measure);
    const depths = [...new Set(own.map(({ depth }) => depth))].sort((a, b) => a - b);
    const rows = [...new Set(own.map(({ subject }) => subject))].map((subject) => {
      const row = own.filter((result) => result.subject === subject);
      const settings = [...new Set(row.flatMap((result) => (result.settings ? [`\`${result.settings}\``] : [])))].join(
        " or ",
      );
      return [
        `${subject} ${settings}`.trim(),
        ...depths.map((depth) => cell(row.find((result) => result.depth === depth))),
      ];
    });
    sections.push(markdownTable([`${measure} (${own[0].unit})`, ...depths.map(layers)], rows));
  }
  return sections.join("\n\n");
}
