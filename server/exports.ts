// The disks that one server offers. They share a cache, and the layers that they have in common.
import type { Socket } from "node:net";
import { isUrl } from "../driver/chain/backing-name.js";
import { Chain } from "../driver/chain/chain.js";
import { FlatLayer } from "../driver/chain/layer.js";
import { LayerPool } from "../driver/chain/layer-pool.js";
import type { Link } from "../driver/chain/open-links.js";
import { Mutex } from "../driver/concurrency/mutex.js";
import type { Disk } from "../driver/disk.js";
import { closing, settleAll } from "../driver/job.js";
import { protectChain } from "../driver/recovery/protect.js";
import { SvdError, toSvdError } from "../format/error.js";
import { isNbdUri } from "../format/nbd/uri.js";
import type { SnapshotSelector } from "../format/qcow2/snapshot.js";
import type { ImageFormat } from "../tools/new-image/options.js";
import { openChain, openDisk, type SourceOptions } from "../tools/open/open.js";
import { realPlace } from "../tools/snapshot/top-note.js";
import { keepIndexValid } from "./background-index.js";
import { CommandSocket } from "./command-socket.js";
import { openCurrentTop } from "./current-top.js";
import { Export } from "./export.js";
import { contextsOf } from "./nbd/contexts.js";
import type { NbdServer } from "./nbd/server.js";
import type { ClonePlace, PersistentClone } from "./persistent-clone.js";
import type { Tuning } from "./tuned-disk.js";
import type { VhostUserListener } from "./vhost-user/listener.js";
import { offerOverVhostUser } from "./vhost-user/offer.js";

const MAX_EXPORTS = 4096;

export interface ExportSettings {
  /** Probed if not stated. */
  format?: ImageFormat;
  /** Default: false. */
  readOnly?: boolean;
  description?: string;
  /** Keep writes in a temporary overlay, which is freed whenever the last client leaves. */
  throwaway?: boolean;
  /** Keep a throwaway overlay until the export ends, and through a restart that its client waits out. */
  persistent?: boolean;
  /** Keep every acknowledged write through a crash of the process, flushed or not. Default: true. */
  recovery?: boolean;
  /** Dirty bitmaps to offer as `qemu:dirty-bitmap:NAME`. */
  bitmaps?: string[];
  /** Offer the disk as a vhost-user-blk device on this Unix socket. */
  vhostUserPath?: string;
  /** What a vhost-user guest reads as the disk's serial number: up to 20 ASCII characters. Default: the export's name, or the image's. */
  serial?: string;
  /** @internal Export this internal snapshot, which is read-only. */
  internalSnapshot?: SnapshotSelector;
  /** @internal Offer `qemu:allocation-depth`. Default: true. */
  allocationDepth?: boolean;
  /** @internal */
  tuning?: Tuning;
}

export interface ExportRequest extends ExportSettings {
  name: string;
  image: string;
  /** A read-only disk to take over, for which `image` is only a label. */
  disk?: Disk;
  /** @internal */
  openRemote?: SourceOptions["openRemote"];
}

/** @internal */
export interface Served {
  readonly request: ExportRequest;
  /** Where `request.image` led when the export began. */
  readonly origin: string;
  readonly disk: Disk;
  /** The disk, if it is made of layers. */
  readonly chain: Chain | undefined;
  /** The disk as the front ends see it. */
  readonly exported: Export;
  readonly vhostUser: VhostUserListener | undefined;
  /** Stops the export's background work when it ends. */
  readonly ending: AbortController;
  readonly clone: PersistentClone | undefined;
  /** Where commands on the disk find this server. */
  commandSocket?: CommandSocket;
}

/** The disk, if the export writes to an image that lasts. @internal */
export function writableChainOf({ chain, request }: Served): Chain | undefined {
  return chain?.readOnly === false && !request.throwaway ? chain : undefined;
}

/** @internal */
export class Exports {
  readonly nbd: NbdServer;
  /** How every image is opened. */
  readonly options: SourceOptions & { pool: LayerPool };
  /** Where sockets may be made even though it is outside `confine`: beside the control socket. */
  socketFolder: string | undefined;
  /** Takes a connection of someone who may control this server. */
  onCommand = (socket: Socket): void => void socket.destroy();
  readonly #byName = new Map<string, Served>();
  readonly #changes = new Mutex();
  readonly #placeOf: (request: ExportRequest) => ClonePlace | undefined;
  #closed = false;

  /** `placeOf` says where a persistent clone can be found again, if a client could. */
  constructor(nbd: NbdServer, options: SourceOptions, placeOf: (request: ExportRequest) => ClonePlace | undefined) {
    this.#placeOf = placeOf;
    this.nbd = nbd;
    this.options = { ...options, pool: options.pool ?? new LayerPool(options.cacheSize) };
  }

  all(): Served[] {
    return [...this.#byName.values()];
  }

  named(name: string): Served {
    const served = this.#byName.get(name);
    if (!served) throw new SvdError("NOT_FOUND", `no export is named "${name}"`);
    return served;
  }

  /** Where clients find an export: over NBD, unless the server offers only vhost-user. */
  uriOf(name: string): string {
    const vhostUser = this.#byName.get(name)?.vhostUser;
    return vhostUser && !this.nbd.isListening ? vhostUser.uri : this.nbd.uri(name);
  }

  add(request: ExportRequest): Promise<Served> {
    const { name, image, description, readOnly, throwaway, persistent, bitmaps = [], tuning } = request;
    return this.#changes.run(async () => {
      if (this.#closed) throw new SvdError("UNAVAILABLE", "the server is stopping");
      if (this.#byName.has(name)) throw new SvdError("EXISTS", `an export named "${name}" exists`);
      if (this.#byName.size >= MAX_EXPORTS) throw new SvdError("LIMIT", `a server has at most ${MAX_EXPORTS} exports`);
      const clone = throwaway && persistent ? await this.#openPersistent(request) : undefined;
      const disk = clone?.chain ?? (await this.#open(request));
      const chain = disk instanceof Chain ? disk : undefined;
      const origin = isUrl(image) ? image : realPlace(image);
      let served: Served;
      try {
        if (!chain && bitmaps.length > 0) throw new SvdError("UNSUPPORTED", "has no dirty bitmaps", { file: image });
        if (chain && !chain.readOnly && !throwaway && request.recovery !== false) {
          await protectChain(chain, this.options.onNotice);
        }
        const exported = new Export({
          name,
          description,
          readOnly,
          disk: tuning ? (await import("./tuned-disk.js")).tunedDisk(disk, tuning) : disk,
          onIdle: chain && throwaway && !persistent ? await this.#overlayFreer(name, chain) : undefined,
        });
        this.nbd.addExport(
          exported,
          chain && (await contextsOf(chain, bitmaps, tuning?.offset ?? 0, request.allocationDepth)),
        );
        const vhostUser = await offerOverVhostUser(exported, request, this.options.onNotice).catch(async (error) => {
          await this.nbd.removeExport(name);
          throw error;
        });
        served = { request, origin, disk, chain, exported, vhostUser, clone, ending: new AbortController() };
      } catch (error) {
        await (clone?.close(clone.resumed) ?? disk.close());
        throw error;
      }
      this.#byName.set(name, served);
      if (chain && !chain.readOnly && !throwaway && !isUrl(image)) {
        // Later, so that it does not hold up the first request.
        setImmediate(() => keepIndexValid(chain, served.ending.signal, this.options.onNotice));
        if (!this.options.asQemu) {
          served.commandSocket = new CommandSocket(chain, (socket) => this.onCommand(socket), this.options.onNotice);
          await served.commandSocket.follow();
        }
      }
      return served;
    });
  }

  /** Cancels its job, drops its clients, and flushes and closes its files. */
  remove(name: string): Promise<void> {
    return this.#changes.run(() => this.#end(this.named(name)));
  }

  close(): Promise<void> {
    this.#closed = true;
    // Now, before the front ends send their clients away.
    const inUse = new Set(this.all().filter(({ exported }) => exported.counters.connections > 0));
    // A client that is cut off, or has yet to return from the last restart, will look for its writes.
    const isAwaited = (served: Served): boolean =>
      inUse.has(served) || (served.clone?.resumed === true && served.exported.counters.totalConnections === 0);
    return this.#changes.run(() => settleAll(this.all().map((served) => this.#end(served, isAwaited(served)))));
  }

  async #end({ request, ending, disk, vhostUser, clone, commandSocket }: Served, keepClone = false): Promise<void> {
    this.#byName.delete(request.name);
    commandSocket?.close();
    ending.abort();
    await settleAll([this.nbd.removeExport(request.name), vhostUser?.close()]);
    await (clone?.close(keepClone) ?? disk.close());
  }

  #optionsFor({ format, openRemote }: ExportRequest): SourceOptions {
    return { ...this.options, format, openRemote: openRemote ?? this.options.openRemote };
  }

  async #openToRead(request: ExportRequest): Promise<Chain> {
    const { image, internalSnapshot } = request;
    const options = this.#optionsFor(request);
    return internalSnapshot === undefined
      ? openChain(image, { ...options, readOnly: true })
      : (await import("../tools/edit/internal-snapshot.js")).openInternalSnapshot(image, internalSnapshot, options);
  }

  /** Has `make` put a clone on the layers of the image. */
  async #clone<T>(request: ExportRequest, make: (below: readonly Link[], pool: LayerPool) => Promise<T>): Promise<T> {
    const { image, disk } = request;
    if (disk) return make([{ layer: new FlatLayer(disk, image), path: image }], this.options.pool);
    return closing(await this.#openToRead(request), ({ state, pool }) => make(state.links, pool));
  }

  async #openPersistent(request: ExportRequest): Promise<PersistentClone | undefined> {
    const place = this.#placeOf(request);
    if (!place) return undefined;
    const { persistentCloneOn } = await import("./persistent-clone.js");
    return this.#clone(request, (below, pool) => persistentCloneOn(below, pool, place, this.options.onNotice));
  }

  async #open(request: ExportRequest): Promise<Disk> {
    const { image, disk, readOnly, throwaway, internalSnapshot, recovery } = request;
    if (throwaway) {
      const clone = await this.#clone(request, (await import("./throwaway.js")).throwawayOn);
      clone.onStale = this.options.onNotice;
      return clone;
    }
    if (disk) return disk;
    if (readOnly || internalSnapshot !== undefined) return this.#openToRead(request);
    const options = { ...this.#optionsFor(request), keepLog: recovery !== false };
    const description = options.described?.get(image);
    if (description?.compress) {
      const chain = await openChain(image, { ...options, keepLog: false });
      return (await import("./compressing-disk.js")).compressingDisk(chain);
    }
    return description || isNbdUri(image) ? openDisk(image, options) : openCurrentTop(image, options);
  }

  async #overlayFreer(name: string, chain: Chain): Promise<() => void> {
    const { throwAwayWrites } = await import("./throwaway.js");
    return () => {
      throwAwayWrites(chain).catch(async (error: unknown) => {
        // The next client must not see the last one's writes.
        this.options.onNotice?.(`export "${name}" ends for want of a new overlay: ${toSvdError(error).message}`);
        await this.remove(name).catch(() => {});
      });
    };
  }
}
