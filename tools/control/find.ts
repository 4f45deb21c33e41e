// Finds the server that writes to an image. Anyone can bind an abstract socket, so each side checks who the other is.
import { once } from "node:events";
import { lstatSync, readdirSync, statSync } from "node:fs";
import { connect, type Socket } from "node:net";
import { identify, unlessUnreachable } from "../../driver/chain/backing-name.js";
import { peerOf } from "../../driver/host/peer.js";
import { SvdError } from "../../format/error.js";
import { controlAddressOf } from "./address.js";
import { ControlClient } from "./client.js";

const OWNER_MAY_WRITE = 0o200;

function writesTo(pid: number, image: string): boolean {
  const [id, folder] = [identify(image), `/proc/${pid}/fd`];
  const isWriter = (path: string): boolean => identify(path) === id && (lstatSync(path).mode & OWNER_MAY_WRITE) !== 0;
  return unlessUnreachable(() => readdirSync(folder).some((fd) => isWriter(`${folder}/${fd}`))) ?? false;
}

async function connectTo(image: string): Promise<Socket> {
  const socket = connect({ path: controlAddressOf(image) });
  await once(socket, "connect");
  const [peer, us] = [peerOf(socket), process.geteuid?.()];
  const isOurs = peer?.uid === us;
  if (peer && (isOurs || (us === 0 && (peer.uid === statSync(image).uid || writesTo(peer.pid, image))))) return socket;
  socket.destroy();
  throw new SvdError("DENIED", `the disk is in use, and its server belongs to another user (${peer?.uid})`, {
    file: image,
    hint: "Run this as the user that runs svd serve, or as root.",
  });
}

/** Undefined if no server that can be seen from here writes to `image`. */
export async function findServer(image: string, signal?: AbortSignal): Promise<ControlClient | undefined> {
  try {
    (await connectTo(image)).destroy();
  } catch (error) {
    if (error instanceof SvdError) throw error;
    return undefined;
  }
  return new ControlClient({ label: image, connect: () => connectTo(image) }, { signal });
}
