// Asks QEMU where its disks are, and tells which export each is. Memory that is put together with any other disk than
// its own destroys the file system on it.
import { basename } from "node:path";
import { identify } from "../../driver/chain/backing-name.js";
import { isNbdUri, parseNbdUri } from "../../format/nbd/uri.js";
import type { ExportStatus } from "../control/api.js";
import { asSeenBy } from "./qemu-process.js";
import { type Qmp, unlessRefused } from "./qmp.js";

/** How QEMU reaches a disk, with the path as it was given to QEMU. */
export interface DiskAddress {
  frontEnd: "nbd" | "vhost-user";
  socketPath?: string;
  port?: number;
  /** For NBD. */
  exportName?: string;
}

export interface Attachment {
  /** For messages. */
  label: string;
  writable: boolean;
  /** Undefined if QEMU opens the disk by itself. */
  address?: DiskAddress;
}

interface BlockOptions {
  driver?: string;
  file?: BlockOptions;
  export?: string;
  server?: { path?: string; port?: string };
}

function nbdAddressIn(options: BlockOptions | undefined): DiskAddress | undefined {
  if (options?.driver !== "nbd") return options && nbdAddressIn(options.file);
  const { path, port } = options.server ?? {};
  return {
    frontEnd: "nbd",
    exportName: options.export ?? "",
    ...(path ? { socketPath: path } : { port: Number(port) }),
  };
}

/** QEMU reports something like a URI, in which nothing is escaped. */
function nbdAddressOf(name: string): DiskAddress | undefined {
  if (name.startsWith("json:")) return nbdAddressIn(JSON.parse(name.slice("json:".length)));
  const unix = /^nbd\+unix:\/\/\/?(.*?)\?socket=(.*)$/s.exec(name);
  if (unix) return { frontEnd: "nbd", exportName: unix[1], socketPath: unix[2] };
  const tcp = /^nbd:\/\/[^/]*:(\d+)(?:\/(.*))?$/s.exec(name);
  return tcp ? { frontEnd: "nbd", exportName: tcp[2] ?? "", port: Number(tcp[1]) } : undefined;
}

async function* vhostUserDisks(qmp: Qmp): AsyncGenerator<Attachment> {
  for (const folder of ["/machine/peripheral", "/machine/peripheral-anon"]) {
    const children = await qmp
      .execute<{ name: string; type: string }[]>("qom-list", { path: folder })
      .catch(unlessRefused);
    for (const { name } of children?.filter(({ type }) => type.startsWith("child<vhost-user-blk")) ?? []) {
      const device = `${folder}/${name}`;
      const chardev = await qmp.property<string>(device, "chardev");
      const { path } = await qmp.property<{ path?: string }>(`/chardevs/${chardev}`, "addr");
      const status = await qmp
        .execute<Record<string, unknown>>("x-query-virtio-status", { path: `${device}/virtio-backend` })
        .catch(unlessRefused);
      const writable = !JSON.stringify(status?.["host-features"] ?? "").includes("VIRTIO_BLK_F_RO");
      yield { label: path ?? chardev, writable, address: { frontEnd: "vhost-user", socketPath: path } };
    }
  }
}

export async function attachmentsOf(qmp: Qmp): Promise<Attachment[]> {
  const drives = await qmp.execute<{ qdev?: string; inserted?: { file: string; ro: boolean } }[]>("query-block");
  // A firmware's flash is part of the device state.
  const found = drives.flatMap(({ qdev = "", inserted }): Attachment[] =>
    inserted && !/\.flash\d$/.test(qdev)
      ? [{ label: inserted.file, writable: !inserted.ro, address: nbdAddressOf(inserted.file) }]
      : [],
  );
  for await (const disk of vhostUserDisks(qmp)) found.push(disk);
  return found;
}

/** Whether `address`, which is QEMU's, leads to this export of a server. */
export function leadsTo(
  address: DiskAddress | undefined,
  qemuPid: number,
  { uri, vhostUserPath }: Pick<ExportStatus, "uri" | "vhostUserPath">,
  serverPid: number,
): boolean {
  const isAt = (offered: string | undefined): boolean => {
    if (offered === undefined || address?.socketPath === undefined) return false;
    const ids = [identify(asSeenBy(qemuPid, address.socketPath)), identify(asSeenBy(serverPid, offered))];
    // A daemon has left the folder that its relative paths were meant for.
    return ids.includes(undefined) ? basename(offered) === basename(address.socketPath) : ids[0] === ids[1];
  };
  if (address?.frontEnd !== "nbd") return isAt(vhostUserPath);
  if (!isNbdUri(uri)) return false;
  const { endpoint, exportName } = parseNbdUri(uri);
  return (
    exportName === address.exportName &&
    ("port" in endpoint ? endpoint.port === address.port : isAt(endpoint.socketPath))
  );
}
