// Who may read what a folder store makes. A repository holds other people's disks, so a new one is private. One that
// exists has been set up by someone, and new objects follow its config, whatever the umask of the job.
import type { Stats } from "node:fs";
import { chmod, chown, stat } from "node:fs/promises";
import { join } from "node:path";

const SET_GROUP = 0o2000;
/** The objects that every repository starts with. */
const MODELS = ["config", "config.spare"];

export interface Access {
  fileMode: number;
  folderMode: number;
  owner?: Pick<Stats, "uid" | "gid">;
}

const statusOf = (path: string): Promise<Stats | undefined> => stat(path).catch(() => undefined);

export async function accessOf(root: string): Promise<Access> {
  const [folder, ...models] = await Promise.all([root, ...MODELS.map((name) => join(root, name))].map(statusOf));
  const model = models.find(Boolean);
  const rootMode = folder?.mode ?? 0;
  // An empty folder with the set-group-ID bit was made to be shared. Any other has just what mkdir gave it.
  const fileMode = 0o600 | (model ? model.mode & 0o066 : rootMode & SET_GROUP ? rootMode & 0o060 : 0);
  const readers = (fileMode & 0o040 ? 0o070 : 0) | (fileMode & 0o004 ? 0o007 : 0);
  return { fileMode, folderMode: 0o700 | (rootMode & (SET_GROUP | readers)), owner: model ?? folder };
}

/** As far as the user and the file system allow: a share may have neither owners nor modes. */
export async function grant(path: string, mode: number, { owner }: Access): Promise<void> {
  // Or one run as root would leave objects that the repository's owner cannot read.
  if (owner) await chown(path, process.geteuid?.() === 0 ? owner.uid : -1, owner.gid).catch(() => {});
  await chmod(path, mode).catch(() => {});
}
