// What a reader of another hypervisor's format supplies. `disk.ts` makes a `Disk` of it and its parents.
import type { ForeignFormat } from "../../format/foreign.js";
import type { HostFile } from "../host/file.js";

/** Where the bytes from some offset on are. It may reach past the end of the disk. */
export type Run = { length: number } & (
  | { kind: "unallocated" | "zero" }
  | { kind: "data"; file: HostFile; hostOffset: number }
  | { kind: "compressed"; read(target: Buffer): Promise<void> }
);

/** May throw `PageMissing`. */
export type Locate = (guestOffset: number) => Run;

/** A file, and the place from which the names in it start: a folder, an archive or a server. */
export interface Located {
  readonly file: HostFile;
  /** Undefined if there is no such file. The caller closes it. */
  open(name: string): Promise<Located | undefined>;
  /** The names in a folder, relative to the file's own. Empty where that cannot be known. */
  list(folder: string): string[];
}

/** Opens the file of an extent, which then lasts as long as the disk. */
export type OpenExtent = (name: string) => Promise<HostFile>;

export interface ForeignImage {
  readonly format: ForeignFormat;
  /** By qemu-img's names, such as `streamOptimized` or `fixed`. */
  readonly subformat: string;
  readonly size: number;
  readonly clusterSize?: number;
  /** What a child knows it by. */
  readonly id: string;
  /** The same, for a child that another hypervisor made. */
  readonly otherId?: string;
  /** Names to try, and the ids that it may have. By an id that `isUnique`, it is also found under any other name. */
  readonly parent?: { names: string[]; ids: string[]; isUnique?: boolean };
  readonly locate: Locate;
}
