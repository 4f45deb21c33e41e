// Lets commands on a served disk find this server. tools/control/find.ts is the other side.
import { once } from "node:events";
import { createServer, type Server, type Socket } from "node:net";
import type { Chain } from "../driver/chain/chain.js";
import { peerOf } from "../driver/host/peer.js";
import { linux } from "../driver/host/syscalls.js";
import { toSvdError } from "../format/error.js";
import { controlAddressOf } from "../tools/control/address.js";

export class CommandSocket {
  readonly #chain: Chain;
  readonly #admit: (socket: Socket) => void;
  readonly #onNotice: ((message: string) => void) | undefined;
  #listener: Server | undefined;
  #address: string | undefined;
  #closed = false;

  /** `admit` is given the connections of this process's user, and of root. */
  constructor(chain: Chain, admit: (socket: Socket) => void, onNotice?: (message: string) => void) {
    this.#chain = chain;
    this.#admit = admit;
    this.#onNotice = onNotice;
  }

  /** Listens at the address of the chain's top. To be called again when that may have another name. */
  async follow(): Promise<void> {
    const { path } = this.#chain;
    try {
      const address = controlAddressOf(path);
      if (!linux || this.#closed || address === this.#address) return;
      this.#listener?.close();
      this.#address = address;
      this.#listener = createServer({ allowHalfOpen: true }, (socket) => {
        const uid = peerOf(socket)?.uid;
        if (uid !== undefined && (uid === 0 || uid === process.geteuid?.())) this.#admit(socket);
        else socket.destroy();
      });
      // A failure to accept one client is that client's to report.
      await once(this.#listener.on("error", () => {}).listen({ path: address, exclusive: true }), "listening");
    } catch (error) {
      this.#address = undefined;
      this.#onNotice?.(`${path}: commands will need --control to find this server (${toSvdError(error).code})`);
    }
  }

  close(): void {
    this.#closed = true;
    this.#listener?.close();
  }
}
