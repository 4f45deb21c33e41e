// The sockets on which one attempt finds its disks, and no others.
import type { Disk } from "../../driver/disk.js";
import { settleAll } from "../../driver/job.js";
import { Export } from "../../server/export.js";
import { NbdServer } from "../../server/nbd/server.js";
import type { VhostUserListener } from "../../server/vhost-user/listener.js";
import { offerOverVhostUser } from "../../server/vhost-user/offer.js";

export interface Offer {
  variables: Record<string, string>;
  /** Reads and writes so far. */
  requestCount(): number;
  /** After it, no request is at any of the disks. */
  close(): Promise<void>;
}

/** New buffers for each short step would cost more in page faults and collections than starting its shell. */
const closedServers: NbdServer[] = [];
const MOST_CLOSED_SERVERS = 4;

export async function offerDisks(
  disks: Map<string, Disk>,
  pathPrefix: string,
  onNotice?: (message: string) => void,
): Promise<Offer> {
  const nbd = new NbdServer({ onNotice, successorOf: closedServers.pop() });
  const exports = [...disks].map(([name, disk]) => new Export({ name, disk }));
  const listeners: (VhostUserListener | undefined)[] = [];
  const variables: Record<string, string> = {};
  const close = async (): Promise<void> => {
    await settleAll([nbd.close(), ...listeners.map((listener) => listener?.close())]);
    if (closedServers.length < MOST_CLOSED_SERVERS) closedServers.push(nbd);
  };
  try {
    if (disks.size > 0) await nbd.listen({ socketPath: `${pathPrefix}nbd` });
    for (const [index, exported] of exports.entries()) {
      const [{ name }, vhostUserPath] = [exported, `${pathPrefix}${index}`];
      nbd.addExport(exported);
      listeners.push(await offerOverVhostUser(exported, { vhostUserPath, image: name }, onNotice));
      variables[`SVD_DISK_${name}`] = nbd.uri(name);
      variables[`SVD_VHOST_${name}`] = vhostUserPath;
    }
  } catch (error) {
    await close().catch(() => {});
    throw error;
  }
  const requestCount = (): number => exports.reduce((sum, { counters }) => sum + counters.reads + counters.writes, 0);
  return { variables, requestCount, close };
}
