// The `-o` options of qemu-img.
import { SvdError } from "../../format/error.js";
import type { ForeignFormat } from "../../format/foreign.js";
import { isForeign } from "../../format/probe.js";
import { plainFormat } from "../../format/qcow2/header.js";
import { parseSize } from "../../format/size-text.js";

/** `vpc` is VHD. All can be read; `convert` can also make `vmdk` and `vpc`. */
export type ImageFormat = "qcow2" | "raw" | ForeignFormat;

/** How a new image is laid out. `preallocation` and `nocow` are for qcow2 and raw, and the rest for qcow2 unless they say. */
export interface ImageOptions {
  /** A power of two from 512 B to 2 MiB. Default: 64 KiB. */
  clusterSize?: number;
  /** 3 (`compat=1.1`, the default) or 2 (`compat=0.10`). */
  version?: 2 | 3;
  /** A power of two up to 64. Default: 16. */
  refcountBits?: number;
  lazyRefcounts?: boolean;
  extendedL2?: boolean;
  compressionType?: "zlib" | "zstd";
  preallocation?: "off" | "metadata" | "falloc" | "full";
  /** Keep the guest's data in this file. As in QEMU, a relative name starts from the working directory. */
  dataFile?: string;
  /** Keep the data file a valid raw image by itself. */
  dataFileRaw?: boolean;
  /** Turn off copy-on-write for the file, where the file system has it (btrfs). */
  nocow?: boolean;
  /** Only `streamOptimized` for vmdk, and only `fixed` for vpc. */
  subformat?: string;
  /** For vmdk. Default: ide. */
  adapterType?: "ide" | "lsilogic" | "buslogic" | "legacyESX";
  /** For vmdk. Default: 4. */
  hardwareVersion?: number;
  /** @internal For vpc, whose size is always exact. */
  forceSize?: boolean;
}

export interface ParsedOptions extends ImageOptions {
  size?: number;
  backing?: string;
  backingFormat?: ImageFormat;
}

function choose<const T>(key: string, value: string, choices: Record<string, T>): T {
  if (Object.hasOwn(choices, value)) return choices[value];
  throw new SvdError("INVALID_ARGUMENT", `${key} must be one of ${Object.keys(choices).join(", ")}, not '${value}'`);
}

export function parseFormat(name: string): ImageFormat;
export function parseFormat(name: string | undefined): ImageFormat | undefined;
export function parseFormat(stated: string | undefined): ImageFormat | undefined {
  const name = stated === "vhd" ? "vpc" : stated === "ova" ? "vmdk" : plainFormat(stated);
  if (name === undefined || name === "qcow2" || name === "raw" || isForeign(name)) return name;
  throw new SvdError("UNSUPPORTED", `the format '${name}' is not supported, only qcow2, raw, vmdk, vhdx, vpc and vdi`);
}

const SWITCH = { on: true, yes: true, true: true, y: true, off: false, no: false, false: false, n: false };

function refuseEncryption(): never {
  throw new SvdError("UNSUPPORTED", "encrypted images are not supported");
}

interface Option {
  /** The kind of value, and what it means. */
  help: [value: string, meaning: string];
  /** Default: qcow2 alone. */
  formats?: ImageFormat[];
  read(value: string, key: string): ParsedOptions;
}

const OPTIONS: Record<string, Option> = {
  adapter_type: {
    help: ["str", "ide (default), lsilogic, buslogic or legacyESX"],
    formats: ["vmdk"],
    read: (value, key) => ({
      adapterType: choose(key, value, {
        ide: "ide",
        lsilogic: "lsilogic",
        buslogic: "buslogic",
        legacyESX: "legacyESX",
      }),
    }),
  },
  backing_file: {
    help: ["str", "Backing file, relative to the image's folder"],
    read: (value) => ({ backing: value }),
  },
  backing_fmt: {
    help: ["str", "Format of the backing file"],
    read: (value) => ({ backingFormat: parseFormat(value) }),
  },
  cluster_size: {
    help: ["size", "A power of two from 512 to 2M (default: 64k)"],
    read: (value, key) => ({ clusterSize: parseSize(value, key) }),
  },
  compat: {
    help: ["str", "1.1 or v3 (default); 0.10 or v2, which holds no index"],
    read: (value, key) => ({ version: choose(key, value, { "0.10": 2, v2: 2, "1.1": 3, v3: 3 }) }),
  },
  compat6: {
    help: ["bool (on/off)", "The same as hwversion=6"],
    formats: ["vmdk"],
    read: (value, key) => (choose(key, value, SWITCH) ? { hardwareVersion: 6 } : {}),
  },
  compression_type: {
    help: ["str", "Codec of compressed clusters: zlib (default) or zstd"],
    read: (value, key) => ({ compressionType: choose(key, value, { zlib: "zlib", zstd: "zstd" }) }),
  },
  data_file: {
    help: ["str", "Keep the guest's data in this file"],
    read: (value) => ({ dataFile: value }),
  },
  data_file_raw: {
    help: ["bool (on/off)", "Keep the data file a valid raw image by itself"],
    read: (value, key) => ({ dataFileRaw: choose(key, value, SWITCH) }),
  },
  encryption: {
    help: ["bool (on/off)", "Only off is supported"],
    read: (value, key) => (choose(key, value, SWITCH) ? refuseEncryption() : {}),
  },
  extended_l2: {
    help: ["bool (on/off)", "Divide each cluster into 32 subclusters"],
    read: (value, key) => ({ extendedL2: choose(key, value, SWITCH) }),
  },
  extent_size_hint: {
    help: ["size", "Accepted for qemu-img's sake; no effect"],
    formats: ["qcow2", "raw"],
    read(value, key) {
      parseSize(value, key);
      return {};
    },
  },
  force_size: {
    help: ["bool (on/off)", "No effect: the size is never rounded to a geometry"],
    formats: ["vpc"],
    read: (value, key) => ({ forceSize: choose(key, value, SWITCH) }),
  },
  hwversion: {
    help: ["num", "VMware's hardware version (default: 4)"],
    formats: ["vmdk"],
    read: (value, key) => ({ hardwareVersion: parseSize(value, key) }),
  },
  lazy_refcounts: {
    help: ["bool (on/off)", "Let QEMU put off refcount updates"],
    read: (value, key) => ({ lazyRefcounts: choose(key, value, SWITCH) }),
  },
  nocow: {
    help: ["bool (on/off)", "Turn off copy-on-write for the file, on btrfs"],
    formats: ["qcow2", "raw"],
    read: (value, key) => ({ nocow: choose(key, value, SWITCH) }),
  },
  preallocation: {
    help: ["str", "off (default), metadata (qcow2 only), falloc or full"],
    formats: ["qcow2", "raw"],
    read: (value, key) => ({
      preallocation: choose(key, value, { off: "off", metadata: "metadata", falloc: "falloc", full: "full" }),
    }),
  },
  refcount_bits: {
    help: ["num", "A power of two up to 64 (default: 16)"],
    read: (value, key) => ({ refcountBits: parseSize(value, key) }),
  },
  size: {
    help: ["size", "Size of the disk"],
    formats: ["qcow2", "raw"],
    read: (value) => ({ size: parseSize(value) }),
  },
  subformat: {
    help: ["str", "streamOptimized for vmdk, and fixed for vpc"],
    formats: ["vmdk", "vpc"],
    read: (value) => ({ subformat: value }),
  },
};

/** Splits lists such as `cluster_size=4k,compat=1.1`. A doubled comma is a comma in a value; a bare key is "on". */
export function splitOptions(lists: readonly string[] = []): [key: string, value: string][] {
  return lists
    .flatMap((list) => list.match(/(?:[^,]|,,)+/g) ?? [])
    .map((item) => {
      const [name, value = "on"] = item.replaceAll(",,", ",").split(/=(.*)/s);
      return [name.trim(), value];
    });
}

export function parseImageOptions(lists: readonly string[] = []): ParsedOptions {
  const options: ParsedOptions = {};
  for (const [key, value] of splitOptions(lists)) {
    if (key.startsWith("encrypt.")) refuseEncryption();
    if (!Object.hasOwn(OPTIONS, key)) {
      throw new SvdError("INVALID_ARGUMENT", `unknown image option '${key}'`, {
        hint: `The options are ${Object.keys(OPTIONS).join(", ")}.`,
      });
    }
    Object.assign(options, OPTIONS[key].read(value, key));
  }
  return options;
}

/** The lines that `-o help` prints, if the lists ask for them. */
export function optionsHelp(lists: readonly string[] | undefined, format: ImageFormat): string[] | undefined {
  if (!splitOptions(lists).some(([key]) => key === "help" || key === "?")) return undefined;
  const lines = Object.entries(OPTIONS)
    .filter(([, { formats = ["qcow2"] }]) => formats.includes(format))
    .map(([key, { help }]) => `  ${`${key}=<${help[0]}>`.padEnd(30)} - ${help[1]}`);
  return [`Supported ${format} options:`, ...lines];
}
