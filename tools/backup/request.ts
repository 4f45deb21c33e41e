import { basename } from "node:path";
import { isWebUrl } from "../../driver/chain/backing-name.js";
import type { Disk } from "../../driver/disk.js";
import { isNbdUri } from "../../format/nbd/uri.js";
import type { CreateBackupOptions } from "../../repository/backup/create.js";
import type { SourceOptions } from "../open/open.js";

export interface BackupOptions extends CreateBackupOptions, Omit<SourceOptions, "forceShare"> {
  /**
   * Read from an NBD export only what its dirty bitmap of this name marks. The caller vouches that the bitmap has
   * recorded every write since the backup that is built on.
   */
  bitmap?: string;
  /** The control socket of the server that has the disks. Default: a server is looked for if they are in use. */
  control?: string;
  /** For disks that are in use: the socket of a QEMU guest agent, which freezes the file systems for the snapshot. */
  guestAgent?: string;
  /** @internal With `control`: the file that the guest goes on in. */
  newTop?: string;
}

/** Several disks, and small files such as a configuration, that are one version. Each is under a name of its own. */
export interface Machine {
  disks: Record<string, string | Disk>;
  /** Paths. */
  files?: Record<string, string>;
}

/** @internal */
export interface Image {
  source: string | Disk;
  /** In a machine. */
  name?: string;
  /** Set for a layer that a server has just frozen. */
  frozenFormat?: SourceOptions["format"];
}

const DISK_ENDING = /((@[^@]*|\.\d{8}-\d{6}-[\da-f]{4})?\.(qcow2|raw|img|vmdk|a?vhdx?|vdi|ova))?(\.(xz|gz|zst|bz2))?$/i;

/** What a file is called in a machine, unless the user says. A disk's name stays the same through snapshots. @internal */
export function partNameOf(path: string, kind: "disk" | "file"): string {
  // The query of a signed URL is a secret, and another one every night.
  const place = isWebUrl(path) ? path.replace(/\?[^#]*/, "") : path;
  const name = isNbdUri(path) ? new URL(path).pathname.slice(1) || "disk" : basename(place);
  const stem = kind === "file" ? name : name.replace(DISK_ENDING, "");
  return (
    stem
      .replace(/[^\w.-]/g, "_")
      .replace(/^[^a-z\d]+/i, "")
      .slice(0, 100) || kind
  );
}
