import type { NamedRange } from "../../format/qcow2/geometry.js";
import { damagedImage } from "./damage.js";

/** Which clusters of a file hold metadata, so that a damaged table entry cannot lead a read or write there. */
export class MetadataMap {
  readonly #fileName: string;
  readonly #clusterSize: number;
  readonly #names = new Map<number, string>();

  constructor(fileName: string, clusterSize: number) {
    this.#fileName = fileName;
    this.#clusterSize = clusterSize;
  }

  /** What the cluster around `hostOffset` holds, if it is metadata. */
  at(hostOffset: number): string | undefined {
    return this.#names.get(Math.floor(hostOffset / this.#clusterSize));
  }

  /** Refuses a range that lies on metadata. `what` names it. */
  checkClear(what: string, hostOffset: number, sizeBytes: number): void {
    for (let at = hostOffset - (hostOffset % this.#clusterSize); at < hostOffset + sizeBytes; at += this.#clusterSize) {
      const name = this.at(at);
      if (name) throw damagedImage(this.#fileName, `${what} at ${hostOffset} lies on top of the ${name}`);
    }
  }

  add({ name, hostOffset, sizeBytes }: NamedRange): void {
    this.checkClear(`the ${name}`, hostOffset, sizeBytes);
    for (let at = 0; at < sizeBytes; at += this.#clusterSize)
      this.#names.set((hostOffset + at) / this.#clusterSize, name);
  }

  delete(hostOffset: number, sizeBytes: number): void {
    for (let at = 0; at < sizeBytes; at += this.#clusterSize) this.#names.delete((hostOffset + at) / this.#clusterSize);
  }
}
