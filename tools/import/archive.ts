// A disk inside an OVA or any other tar archive, read in place. Nothing is unpacked under a name that it chose.
import { posix } from "node:path";
import type { Range } from "../../driver/disk.js";
import type { Located } from "../../driver/foreign/image.js";
import { FilePart } from "../../driver/host/derived-file.js";
import type { HostFile } from "../../driver/host/file.js";
import { SvdError } from "../../format/error.js";
import { cutShort, readTar } from "../publish/tar.js";

const MOST_MEMBERS = 10_000;
const MOST_LISTED = 20;

const DISK = /\.(vmdk|a?vhdx?|vdi|qcow2?|img|raw)(\.(gz|xz|zst|bz2))?$/i;
const VMDK_EXTENT = /-(flat|delta|sesparse|ctk|[sf]\d{3,})\.vmdk$/i;
/** What an OVA holds beside its disks, which oVirt names by bare UUIDs. */
const OVA_PAPERS = /\.(ovf|mf|cert|nvram|iso|flp|xml|dat)(\.gz)?$/i;

const normal = (name: string): string => posix.resolve("/", name).slice(1);

async function listMembers(file: HostFile): Promise<Map<string, Range>> {
  const members = new Map<string, Range>();
  const input = {
    position: 0,
    async read(length: number): Promise<Buffer> {
      const bytes = Buffer.allocUnsafe(length);
      const count = await file.read(input.position, bytes);
      input.position += count;
      return bytes.subarray(0, count);
    },
    async skip(length: number): Promise<void> {
      input.position += length;
    },
  };
  let count = 0;
  for await (const { kind, path, sizeBytes } of readTar(input)) {
    if (++count > MOST_MEMBERS) throw new SvdError("LIMIT", `the archive has over ${MOST_MEMBERS} files`);
    if (input.position + sizeBytes > file.size) throw cutShort();
    const name = normal(Buffer.from(path, "latin1").toString());
    if (kind === "file") members.set(name, { offset: input.position, length: sizeBytes });
  }
  return members;
}

/** In the archive's order, which OVF makes that of the machine's description. */
function disksAmong(names: string[]): string[] {
  // A Mac's tar adds a ._NAME for each file.
  const files = names.filter((name) => !posix.basename(name).startsWith("._"));
  const disks = files.filter((name) => DISK.test(name) && !VMDK_EXTENT.test(name));
  const isOva = files.some((name) => /\.ovf$/i.test(name));
  return disks.length === 0 && isOva ? files.filter((name) => !OVA_PAPERS.test(name)) : disks;
}

/** Whether an archive that begins with this file is one of disks. */
export function leadsDisks(firstName: string): boolean {
  return DISK.test(firstName) || /\.(ovf|mf)$/i.test(firstName);
}

function choose(archive: string, names: string[], wanted: string | undefined): string {
  const disks = disksAmong(names);
  if (wanted === undefined && disks.length === 1) return disks[0];
  const named = wanted && (names.includes(normal(wanted)) ? normal(wanted) : disks[Number(wanted) - 1]);
  if (named) return named;
  if (disks.length === 0) {
    const hint = `Name a file in it as ${archive}#NAME, or state -f raw to take its bytes as they are.`;
    throw new SvdError("NOT_FOUND", "is a tar archive, but no file in it is named like a disk", { hint });
  }
  const list = disks.slice(0, MOST_LISTED).map((name, i) => `#${i + 1} ${name}`);
  const reason = wanted === undefined ? `holds ${disks.length} disks` : `holds no disk '${wanted}'`;
  throw new SvdError("INVALID_ARGUMENT", `${reason}: it has ${list.join(", ")}`, {
    hint: `Choose one by its number or name, as in ${archive}#1.`,
  });
}

/** Takes over `archive` if it succeeds, and closes it with the last of its members. Names in one stay inside it. */
export async function openMember(archive: HostFile, wanted: string | undefined): Promise<Located> {
  const members = await listMembers(archive);
  const names = [...members.keys()];
  let openCount = 0;
  const release = (): void => void (--openCount === 0 && archive.close());
  const locate = (name: string): Located | undefined => {
    const member = members.get(name);
    if (!member) return undefined;
    const beside = (other: string): string => normal(posix.join(posix.dirname(name), other));
    openCount++;
    return {
      file: new FilePart(`${archive.name}#${name}`, archive, member.offset, member.length, release),
      open: async (other) => locate(beside(other)),
      list: (folder) =>
        names.filter((each) => normal(posix.dirname(each)) === beside(folder)).map((each) => posix.basename(each)),
    };
  };
  return locate(choose(archive.name, names, wanted)) as Located;
}
