// The `-o` options of qemu-img.
import { SvdError } from "../format/error.js";
import { parseSize } from "../format/size-text.js";

export type ImageFormat = "qcow2" | "raw";

/** How a new image is laid out. All but `preallocation` are for qcow2. */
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
  dataFile?: string;
  dataFileRaw?: boolean;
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
export function parseFormat(name: string | undefined): ImageFormat | undefined {
  if (name === undefined || name === "qcow2" || name === "raw") return name;
  throw new SvdError("UNSUPPORTED", `the format '${name}' is not supported, only qcow2 and raw`);
}

const SWITCH = { on: true, yes: true, true: true, y: true, off: false, no: false, false: false, n: false };

const READERS: Record<string, (value: string, key: string) => ParsedOptions> = {
  size: (value) => ({ size: parseSize(value) }),
  backing_file: (value) => ({ backing: value }),
  backing_fmt: (value) => ({ backingFormat: parseFormat(value) }),
  cluster_size: (value, key) => ({ clusterSize: parseSize(value, key) }),
  compat: (value, key) => ({ version: choose(key, value, { "0.10": 2, v2: 2, "1.1": 3, v3: 3 }) }),
  refcount_bits: (value, key) => ({ refcountBits: parseSize(value, key) }),
  lazy_refcounts: (value, key) => ({ lazyRefcounts: choose(key, value, SWITCH) }),
  extended_l2: (value, key) => ({ extendedL2: choose(key, value, SWITCH) }),
  compression_type: (value, key) => ({ compressionType: choose(key, value, { zlib: "zlib", zstd: "zstd" }) }),
  preallocation: (value, key) => ({
    preallocation: choose(key, value, { off: "off", metadata: "metadata", falloc: "falloc", full: "full" }),
  }),
  data_file: (value) => ({ dataFile: value }),
  data_file_raw: (value, key) => ({ dataFileRaw: choose(key, value, SWITCH) }),
};

/** Reads lists such as `cluster_size=4k,compat=1.1`. A doubled comma is a comma in a value; a bare key is "on". */
export function parseImageOptions(lists: readonly string[] = []): ParsedOptions {
  const options: ParsedOptions = {};
  for (const item of lists.flatMap((list) => list.match(/(?:[^,]|,,)+/g) ?? [])) {
    const [name, value = "on"] = item.replaceAll(",,", ",").split(/=(.*)/s);
    const key = name.trim();
    if (/^encrypt(ion$|\.)/.test(key)) throw new SvdError("UNSUPPORTED", "encrypted images are not supported");
    if (!Object.hasOwn(READERS, key)) {
      throw new SvdError("INVALID_ARGUMENT", `unknown image option '${key}'`, {
        hint: `The options are ${Object.keys(READERS).join(", ")}.`,
      });
    }
    Object.assign(options, READERS[key](value, key));
  }
  return options;
}
