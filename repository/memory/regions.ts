// The file that guest/svd-regions writes.
import { readSmallFile } from "../../driver/host/small-file.js";
import { SvdError, toSvdError } from "../../format/error.js";
import { decodeText } from "../../format/text.js";
import { MiB } from "../../format/units.js";
import { PAGE_SIZE, REGIONS, type Region } from "./layout.js";

const HEADING = "svd regions 1";
const MAX_FILE_BYTES = 64 * MiB;

function parseRegions(text: string, pages: number): Uint8Array {
  const regions = new Uint8Array(pages);
  const hint = `svd-regions writes '${HEADING}', and then lines of a region (${REGIONS.join(", ")}), a first page and a count.`;
  let [number, begun] = [0, false];
  for (const [, line] of text.matchAll(/([^\n]*)\n?/g)) {
    number++;
    const words = line.replace(/#.*/s, "").trim().split(/\s+/);
    if (words[0] === "") continue;
    if (words.join(" ") === HEADING) {
      begun = true;
      continue;
    }
    const [name, first, count] = words;
    const region = REGIONS.indexOf(name as Region);
    if (!begun || region < 0 || !/^\d+ \d+$/.test(words.slice(1).join(" "))) {
      throw new SvdError("INVALID_ARGUMENT", `line ${number} is not ${begun ? "a region" : `'${HEADING}'`}`, { hint });
    }
    regions.fill(region, Number(first), Number(first) + Number(count));
  }
  if (!begun) throw new SvdError("INVALID_ARGUMENT", "the map of regions is empty", { hint });
  return regions;
}

/** For each page of a memory of `sizeBytes`, its place in REGIONS. Pages past its end are ignored. */
export async function readRegions(path: string, sizeBytes: number): Promise<Uint8Array> {
  try {
    const content = await readSmallFile(path, MAX_FILE_BYTES);
    if (!content) throw new SvdError("LIMIT", "too large for a map of regions (over 64 MiB)");
    return parseRegions(decodeText(content, { fatal: false }), Math.ceil(sizeBytes / PAGE_SIZE));
  } catch (error) {
    throw toSvdError(error, path);
  }
}
