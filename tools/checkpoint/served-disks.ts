// The disks of a checkpoint: which server has each, and how QEMU reaches it.
import { statSync } from "node:fs";
import { identify } from "../../driver/chain/backing-name.js";
import { SvdError, toSvdError } from "../../format/error.js";
import type { Image } from "../backup/request.js";
import { ControlClient } from "../control/client.js";
import { findServer } from "../control/find.js";
import { freeName } from "../history/links.js";
import { backupName } from "../history/names.js";
import { attachmentsOf, leadsTo } from "./attachments.js";
import type { Description } from "./description.js";
import type { Qmp } from "./qmp.js";

export interface ServedDisk {
  description: Description["disks"][number];
  top: string;
  server: ControlClient;
}

async function serverOf(path: string, control: string | undefined, signal?: AbortSignal): Promise<ControlClient> {
  try {
    statSync(path);
  } catch (error) {
    throw toSvdError(error, path);
  }
  const server = control === undefined ? await findServer(path, signal) : new ControlClient(control, { signal });
  if (server) return server;
  throw new SvdError("UNSUPPORTED", "no svd serve is writing to this disk", {
    file: path,
    hint: "Serve it with svd serve, and give QEMU the socket. A read-only disk is no part of a checkpoint.",
  });
}

/** Refuses unless `disks`, which are paths by name, are just those that the machine can write to. */
export async function findDisks(
  qmp: Qmp,
  qemuPid: number,
  disks: Record<string, string>,
  { control, signal }: { control?: string; signal?: AbortSignal },
): Promise<ServedDisk[]> {
  const unclaimed = new Set(await attachmentsOf(qmp));
  const found: ServedDisk[] = [];
  for (const [name, path] of Object.entries(disks)) {
    const server = await serverOf(path, control, signal);
    const { pid, exports } = await server.status();
    const served = exports.find(
      ({ top, readOnly, throwaway }) => !readOnly && !throwaway && identify(top) === identify(path),
    );
    if (!served) throw new SvdError("NOT_FOUND", "no export of the server writes to this file", { file: path });
    if (found.some(({ top }) => top === served.top))
      throw new SvdError("INVALID_ARGUMENT", "is named twice", { file: path });
    const attachment = [...unclaimed].find(({ address }) => leadsTo(address, qemuPid, served, pid));
    if (!attachment?.address) {
      const reason = `is not a disk of the machine at ${qmp.path}, which does not use ${served.uri}`;
      throw new SvdError("INVALID_ARGUMENT", reason, { file: path });
    }
    unclaimed.delete(attachment);
    const description = { name, ...attachment.address, exportName: served.name };
    found.push({ description, top: served.top, server });
  }
  const missed = [...unclaimed].find(({ writable }) => writable);
  if (!missed) return found;
  throw new SvdError("INVALID_ARGUMENT", `the machine also writes to ${missed.label}`, {
    file: qmp.path,
    hint: missed.address ? "Name that disk's image too." : "Serve that disk with svd serve, or make it read-only.",
  });
}

/** The guest is paused, so the servers need not agree on an instant. The snapshots stay, as a backup's do. */
export async function freezeDisks(disks: ServedDisk[], time: Date, signal: AbortSignal): Promise<Image[]> {
  const tops = disks.map(({ top }) => top);
  const name = freeName(tops, backupName(time));
  const images: Image[] = [];
  for (const { server, top, description } of disks) {
    const [{ frozen, frozenFormat }] = (await server.takeSnapshot([{ image: top }], { name, signal })).disks;
    images.push({ name: description.name, source: frozen, frozenFormat });
  }
  return images;
}
