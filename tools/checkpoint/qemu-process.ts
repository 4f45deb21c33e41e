// Finds a running QEMU's memory. The file is reached through QEMU's own descriptor: its name may be relative, deleted,
// in another container, or by now that of another file.
import { readdirSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { basename } from "node:path";
import { identify, unlessUnreachable } from "../../driver/chain/backing-name.js";
import { SvdError } from "../../format/error.js";
import { MiB } from "../../format/units.js";
import { type Qmp, unlessRefused } from "./qmp.js";

export interface QemuProcess {
  pid: number;
  command: string[];
  /** The ID of the memory backend. */
  memoryId: string;
  memoryBytes: number;
  memoryPath: string;
}

/** What `path` leads to for another process. */
export function asSeenBy(pid: number, path: string): string {
  return `/proc/${pid}/${path.startsWith("/") ? "root" : "cwd/"}${path}`;
}

async function findBackend(qmp: Qmp): Promise<{ id: string; size: number; path: string }> {
  const backends = await qmp.execute<{ id: string; size: number; share: boolean }[]>("query-memdev");
  const refuse = (reason: string, hint: string): never => {
    throw new SvdError("UNSUPPORTED", reason, { file: qmp.path, hint });
  };
  if (backends.length > 1) {
    refuse(`the machine has ${backends.length} memory backends`, "A checkpoint takes one: no NUMA nodes or DIMMs.");
  }
  const [{ id, size, share } = { id: "", size: 256 * MiB, share: false }] = backends;
  const property = <T>(name: string) => qmp.property<T>(`/objects/${id}`, name).catch(unlessRefused);
  const path = await property<string>("mem-path");
  if (!path || !share) {
    const object = `memory-backend-file,id=ram,size=${Math.ceil(size / MiB)}M,mem-path=/dev/shm/vm.mem,share=on`;
    return refuse(
      `the machine's memory is not in a shared file: QEMU needs -object ${object} -machine memory-backend=ram`,
      path ? "If svd resume started it, that needs --own-memory." : "Restart it with those arguments.",
    );
  }
  if (await property<number>("offset")) refuse("the memory starts at an offset in its file", "Leave out offset=.");
  return { id, size, path };
}

/** Undefined unless just one of the process's files can be the memory. */
function findDescriptor(pid: number, path: string, sizeBytes: number): string | undefined {
  const folder = `/proc/${pid}/fd`;
  const named = identify(asSeenBy(pid, path));
  const isMemory = (link: string): boolean => {
    const [status, name] = [statSync(link), basename(readlinkSync(link)).replace(/ \(deleted\)$/, "")];
    // Given a folder, QEMU makes a file there.
    const fits = identify(link) === named || name === basename(path) || name.startsWith("qemu_back_mem.");
    return fits && status.isFile() && status.size >= sizeBytes;
  };
  const links = (unlessUnreachable(() => readdirSync(folder)) ?? []).map((fd) => `${folder}/${fd}`);
  const found = links.filter((link) => unlessUnreachable(() => isMemory(link)));
  return new Set(found.map(identify)).size === 1 ? found[0] : undefined;
}

export async function findQemu(qmp: Qmp): Promise<QemuProcess> {
  const { id, size, path } = await findBackend(qmp);
  const [cpu] = await qmp.execute<{ "thread-id": number }[]>("query-cpus-fast");
  // A manager may have made the socket for QEMU, and a thread's number is wrong if QEMU is in a container.
  for (const pid of [qmp.peerPid, cpu?.["thread-id"]]) {
    const memoryPath = pid && findDescriptor(pid, path, size);
    if (!memoryPath) continue;
    const command = readFileSync(`/proc/${pid}/cmdline`, "utf8").split("\0").slice(0, -1);
    return { pid, command, memoryId: id, memoryBytes: size, memoryPath };
  }
  throw new SvdError("DENIED", `the memory file ${path} cannot be reached through QEMU's process`, {
    file: qmp.path,
    hint: "Run this on QEMU's Linux host, as its user or as root.",
  });
}
