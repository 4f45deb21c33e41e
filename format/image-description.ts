// QEMU's block options, as `json:` names and `--image-opts` give them, for plain files and NBD. They are a tree of nodes,
// each with a driver and a `file` below it. An option that would change the bytes read, and is not known here, is refused.
import { SvdError } from "./error.js";
import { DEFAULT_PORT, formatNbdUri } from "./nbd/uri.js";
import { parseSize } from "./size-text.js";

export interface Window {
  offset: number;
  /** Default: to the end. */
  size?: number;
}

export interface ImageDescription {
  /** A file or a URL. */
  path: string;
  /** Probed if undefined. */
  format?: string;
  /** The image is only this part of the file. */
  window?: Window;
  /** In place of the backing file that the image names. Null is none. */
  backing?: ImageDescription | null;
  /** In place of the data file that the image names. */
  dataFile?: string;
  readOnly?: boolean;
  forceShare?: boolean;
  /** How a server treats writes. */
  compress?: boolean;
  discard?: string;
  detectZeroes?: string;
}

/** Nested keys are joined with dots. */
export type BlockOptions = Map<string, string | null>;

/** Far more than fit in the longest chain that anyone spells out. */
const MOST_NESTING = 256;
const FILE_DRIVERS = ["file", "host_device", "host_cdrom"];
const WEB_DRIVERS = ["http", "https"];
/** These tune QEMU's own caches and I/O. */
const NO_EFFECT = new RegExp(
  "^(node-name|auto-read-only|cache\\.(direct|no-flush)|aio(-max-batch)?|drop-cache|lazy-refcounts|overlap-check.*|" +
    "(l2-|refcount-)?cache-size|l2-cache-entry-size|cache-clean-interval|pass-discard-\\w+|discard-no-unref|" +
    "reconnect-delay|open-timeout|timeout|readahead)$",
);

function invalid(reason: string): never {
  throw new SvdError("INVALID_ARGUMENT", reason);
}

export function parseJsonOptions(text: string): BlockOptions {
  const options: BlockOptions = new Map();
  const add = (key: string, value: unknown, depth: number): void => {
    if (depth > MOST_NESTING) throw new SvdError("LIMIT", `the options are nested more than ${MOST_NESTING} deep`);
    if (value !== null && typeof value === "object") {
      for (const [name, inner] of Object.entries(value)) add(key ? `${key}.${name}` : name, inner, depth + 1);
    } else if (options.has(key)) invalid(`the option ${key} is given twice`);
    else options.set(key, value === null ? null : String(value));
  };
  let tree: unknown;
  try {
    tree = JSON.parse(text);
  } catch (error) {
    invalid(`this is not JSON: ${(error as Error).message}`);
  }
  if (tree === null || typeof tree !== "object" || Array.isArray(tree)) invalid("a json: name must hold an object");
  add("", tree, 0);
  return options;
}

/** One node of the tree. Reading an option removes it, so that what is left over at the end was not understood. */
class BlockNode {
  readonly #options: BlockOptions;
  readonly #prefix: string;

  constructor(options: BlockOptions, prefix = "") {
    if (prefix.split(".").length > MOST_NESTING) throw new SvdError("LIMIT", "the options are nested too deep");
    this.#options = options;
    this.#prefix = prefix;
    for (const key of this.#keys()) if (NO_EFFECT.test(key)) options.delete(prefix + key);
  }

  take(key: string): string | undefined {
    const value = this.#options.get(this.#prefix + key);
    if (value === null) invalid(`${this.#prefix}${key} cannot be null`);
    this.#options.delete(this.#prefix + key);
    return value;
  }

  need(key: string): string {
    return this.take(key) || invalid(`the option ${this.#prefix}${key} is missing`);
  }

  isOn(key: string): boolean {
    const value = this.take(key) ?? "off";
    if (!/^(on|yes|true|y|off|no|false|n)$/.test(value)) invalid(`${this.#prefix}${key} is on or off, not '${value}'`);
    return /^(on|yes|true|y)$/.test(value);
  }

  /** Null, or in `--image-opts` the empty string. */
  isNone(key: string): boolean {
    const value = this.#options.get(this.#prefix + key);
    return (value === null || value === "") && this.#options.delete(this.#prefix + key);
  }

  child(name: string): BlockNode | undefined {
    const exists = this.#keys().some((key) => key.startsWith(`${name}.`));
    return exists ? new BlockNode(this.#options, `${this.#prefix}${name}.`) : undefined;
  }

  #keys(): string[] {
    const { length } = this.#prefix;
    return [...this.#options.keys()].filter((key) => key.startsWith(this.#prefix)).map((key) => key.slice(length));
  }
}

function nbdUri(node: BlockNode): string {
  const server = node.child("server");
  const type = server?.need("type");
  if (type !== undefined && type !== "unix" && type !== "inet") invalid(`an NBD server is unix or inet, not ${type}`);
  const place = server ?? node;
  const socketPath = type === "inet" ? undefined : type === "unix" ? place.need("path") : place.take("path");
  const endpoint = socketPath
    ? { socketPath }
    : { host: place.need("host"), port: Number(place.take("port") ?? DEFAULT_PORT) };
  return formatNbdUri({ endpoint, exportName: node.take("export") ?? "", tls: false });
}

/** Where the bytes of a node without a `file` are. */
function locationOf(node: BlockNode, driver: string | undefined): string {
  if (driver === "nbd") return node.take("filename") ?? nbdUri(node);
  if (driver !== undefined && WEB_DRIVERS.includes(driver)) return node.need("url");
  const name = node.need("filename");
  if (driver === undefined) return name.startsWith("file:") ? plainPath(name.slice("file:".length)) : name;
  return plainPath(name.replace(new RegExp(`^${driver}:`), ""));
}

/** So that nothing takes it for a URL, or for a standard stream. */
export function plainPath(path: string): string {
  if (path === "") invalid("the file's name is empty");
  return /^[^/]*:|^-$/.test(path) ? `./${path}` : path;
}

/** The bytes below a format, which no node may interpret on the way. */
function bytesOf(node: BlockNode): ImageDescription {
  const { format = "raw", ...bytes } = describe(node, true);
  if (format === "raw" && !bytes.compress) return bytes;
  throw new SvdError("UNSUPPORTED", `an image cannot lie inside a ${bytes.compress ? "compress" : format} node`);
}

function windowOf(node: BlockNode, below: ImageDescription): Window | undefined {
  const [offset, size] = ["offset", "size"].map((key) => {
    const text = node.take(key);
    return text === undefined ? undefined : parseSize(text, key);
  });
  if (!offset && size === undefined) return below.window;
  return below.window ? invalid("only one raw node can have an offset or a size") : { offset: offset ?? 0, size };
}

function imageOf(node: BlockNode, isBytes: boolean): ImageDescription {
  const driver = node.take("driver");
  if (driver !== undefined && [...FILE_DRIVERS, ...WEB_DRIVERS, "nbd"].includes(driver)) {
    return { path: locationOf(node, driver), format: "raw" };
  }
  const file = node.child("file");
  if (!file) {
    const format = driver ?? (isBytes ? "raw" : invalid("give a driver, or a file"));
    if (isBytes && driver) throw new SvdError("UNSUPPORTED", `the ${driver} driver is not supported`);
    return { path: locationOf(node, undefined), format };
  }
  if (driver === "compress") return { ...describe(file, false), compress: true };
  const image = { ...bytesOf(file), format: driver };
  return driver === "raw" ? { ...image, window: windowOf(node, image) } : image;
}

function describe(node: BlockNode, isBytes: boolean): ImageDescription {
  const image = imageOf(node, isBytes);
  if (node.isOn("read-only")) image.readOnly = true;
  if ([node.isOn("force-share"), node.take("locking") === "off"].includes(true)) image.forceShare = true;
  image.discard = node.take("discard") ?? image.discard;
  image.detectZeroes = node.take("detect-zeroes") ?? image.detectZeroes;
  if (node.isNone("backing")) image.backing = null;
  if (image.format !== "qcow2" && image.format !== undefined) return image;

  const [backing, dataFile] = [node.child("backing"), node.child("data-file")];
  if (backing) image.backing = describe(backing, false);
  if (dataFile) {
    const { path, window } = bytesOf(dataFile);
    image.dataFile = window ? invalid("a data file cannot have an offset or a size") : path;
  }
  return image;
}

export function describeImage(options: BlockOptions): ImageDescription {
  const left = new Map(options);
  const image = describe(new BlockNode(left), false);
  for (const key of left.keys()) throw new SvdError("UNSUPPORTED", `the option ${key} is not supported`);
  return image;
}
