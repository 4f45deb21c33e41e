// A bookmark says how a backup differs from some layers. docs/backup-format.md is the spec.
import { hash } from "node:crypto";
import type { RangeSet } from "../range-set.js";

const HEADING = "svd bookmark 1";

/** Outside `ranges`, the backup reads as the lowest `count` layers do, while their stamps give this `digest`. */
export interface Anchor {
  count: number;
  digest: string;
  ranges: RangeSet;
}

/** `name` is that of the backup, so that the bookmark of one cannot pass for that of another. */
export function encodeBookmark(name: string, anchors: readonly Anchor[]): string {
  const text = `${HEADING}\n${name}\n${JSON.stringify(anchors)}\n`;
  return `${text}${hash("sha256", text)}\n`;
}

/** One that is damaged, or of a later version, says nothing. */
export function decodeBookmark(name: string, text: string): Anchor[] {
  try {
    const anchors: Anchor[] = JSON.parse(text.split("\n", 3)[2]);
    return encodeBookmark(name, anchors) === text ? anchors : [];
  } catch {
    return [];
  }
}
