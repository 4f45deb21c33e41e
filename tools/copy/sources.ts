// What convert can read: an internal snapshot, several disks as one, and one whose unreadable parts are zeroes.
import type { Chain } from "../../driver/chain/chain.js";
import type { Layer } from "../../driver/chain/layer.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import type { SnapshotSelector } from "../../format/qcow2/snapshot.js";
import { alignDown, MiB, SECTOR_SIZE } from "../../format/units.js";
import type { Source } from "../inspect/content.js";
import { openChain, type SourceOptions } from "../open/open.js";

export interface SnapshotOption {
  /** Take this internal snapshot of the source. A string is tried as an id, then as a name. */
  snapshot?: SnapshotSelector;
}

/** @internal */
export async function openSource(path: string, options: SourceOptions & SnapshotOption): Promise<Chain> {
  if (options.snapshot === undefined) return openChain(path, { ...options, readOnly: true });
  return (await import("../edit/internal-snapshot.js")).openInternalSnapshot(path, options.snapshot, options);
}

/** @internal */
export function holdsBitmaps(layer: Layer | undefined): boolean {
  return layer?.format === "qcow2" && layer.header.version >= 3;
}

/** @internal */
export function concatenate(parts: readonly Source[]): Source {
  if (parts.length === 1) return parts[0];
  const starts = [0];
  for (const part of parts) starts.push(starts[starts.length - 1] + part.size);
  const partAt = (offset: number, length: number): { part: Source; start: number; length: number } => {
    const index = starts.findLastIndex((start) => start <= offset);
    return { part: parts[index], start: starts[index], length: Math.min(length, starts[index + 1] - offset) };
  };
  return {
    size: starts[parts.length],
    async read(offset, target) {
      for (let done = 0; done < target.length; ) {
        const { part, start, length } = partAt(offset + done, target.length - done);
        await part.read(offset + done - start, target.subarray(done, done + length));
        done += length;
      }
    },
    async extents(offset, most) {
      const { part, start, length } = partAt(offset, most);
      return (await part.extents(offset - start, length)).map((extent) => ({
        ...extent,
        offset: extent.offset + start,
      }));
    },
  };
}

/** Damage and media errors are local. Anything else, such as a lost connection, would turn the whole rest to zeroes. */
function asLocalFault(error: unknown): SvdError {
  if (error instanceof SvdError && (error.code === "CORRUPT" || error.code === "IO")) return error;
  throw error;
}

/** Reads zeroes in place of the sectors that cannot be read, and tells of each such range. @internal */
export function salvaging(source: Source, { onNotice }: JobOptions): Source {
  return {
    size: source.size,
    async read(offset, target) {
      const lost: { start: number; end: number; reason: string }[] = [];
      const readPart = async (start: number, end: number): Promise<void> => {
        try {
          await source.read(offset + start, target.subarray(start, end));
        } catch (error) {
          const { message } = asLocalFault(error);
          const middle = start + alignDown((end - start) / 2, SECTOR_SIZE);
          if (middle > start) return readPart(start, middle).then(() => readPart(middle, end));
          target.fill(0, start, end);
          const last = lost.at(-1);
          if (last?.end === start) last.end = end;
          else lost.push({ start, end, reason: message });
        }
      };
      await readPart(0, target.length);
      for (const { start, end, reason } of lost) {
        onNotice?.(`${end - start} bytes at offset ${offset + start} are lost, and become zeroes: ${reason}`);
      }
    },
    extents: (offset, length) =>
      source.extents(offset, length).catch((error: unknown) => {
        asLocalFault(error);
        return [{ offset, length: Math.min(length, 2 * MiB), data: true, zero: false }];
      }),
  };
}
