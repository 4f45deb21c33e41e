// Turns the command that started a machine into one that starts a copy: on the copy's sockets and memory, and waiting
// for its state. A disk that is not recognised stays as it is written, so the caller must check what QEMU has opened.
import { SvdError } from "../../format/error.js";
import { formatNbdUri, parseNbdUri } from "../../format/nbd/uri.js";
import type { Description } from "./description.js";

type Disk = Description["disks"][number];

export interface CopyPlaces {
  socketOf(disk: Disk): string;
  qmpPath: string;
  memoryPath: string;
  /** The file is this copy's alone, and QEMU writes to it. */
  ownsMemory: boolean;
}

/** Those that svd sets, and those that would fill or empty a file that other copies use. */
const MEMORY_PROPERTIES = ["qom-type", "size", "mem-path", "share", "prealloc", "discard-data", "readonly", "offset"];

const escapeCommas = (value: string): string => value.replaceAll(",", ",,");
/** The commas in each stay doubled. */
const optionsIn = (word: string): string[] => word.match(/(?:[^,]|,,)+/g) ?? [];
const isFlag = (word: string | undefined, ...names: string[]): boolean =>
  names.some((name) => word === `-${name}` || word === `--${name}`);

function parseJson(word: string): Record<string, unknown> | undefined {
  try {
    return word.startsWith("{") ? JSON.parse(word) : undefined;
  } catch {
    return undefined;
  }
}

function retargetUri(uri: string, disks: Disk[], places: CopyPlaces): string {
  try {
    const { endpoint, exportName } = parseNbdUri(uri.replaceAll(",,", ","));
    const isAt = (disk: Disk): boolean =>
      "port" in endpoint ? disk.port === endpoint.port : disk.socketPath === endpoint.socketPath;
    const disk = disks.find((disk) => disk.frontEnd === "nbd" && disk.exportName === exportName && isAt(disk));
    return disk ? formatNbdUri({ endpoint: { socketPath: places.socketOf(disk) }, exportName, tls: false }) : uri;
  } catch {
    return uri;
  }
}

/** For `path=` in a chardev, and `server.path=` in a drive, or the same in JSON. */
function retargetPath(word: string, disks: Disk[], places: CopyPlaces): string {
  const [pattern, quote] = word.startsWith("{")
    ? [(key: string) => new RegExp(`(?<="${key}"\\s*:\\s*)"(?:[^"\\\\]|\\\\.)*"`), JSON.stringify]
    : [(key: string) => new RegExp(`(?<=(?:^|[,.])${key}=)(?:[^,]|,,)*`), escapeCommas];
  const exportName = pattern("export").exec(word)?.[0] ?? quote("");
  return word.replace(pattern("path"), (path) => {
    const disk = disks.find(
      (disk) =>
        path === quote(disk.socketPath ?? "") && (disk.frontEnd !== "nbd" || exportName === quote(disk.exportName)),
    );
    return disk ? quote(places.socketOf(disk)) : path;
  });
}

/** The other properties of an `-object`, if it is the machine's memory. */
function memoryPropertiesIn(word: string, id: string): string[] | undefined {
  const json = parseJson(word);
  const textOf = (value: unknown): string =>
    escapeCommas(typeof value === "boolean" ? (value ? "on" : "off") : `${value}`);
  const options = json
    ? Object.entries(json).flatMap(([key, value]) => [value].flat().map((each) => `${key}=${textOf(each)}`))
    : optionsIn(word).filter((option) => option.includes("="));
  if (!options.includes(`id=${id}`)) return undefined;
  return options.filter((option) => !MEMORY_PROPERTIES.includes(option.split("=")[0]));
}

/** Leaves out what tied the stored command to the process that it started. */
export function storedCommand({ command }: Description): string[] {
  const isDropped = (at: number): boolean =>
    isFlag(command[at], "pidfile", "incoming") || (isFlag(command[at], "qmp") && /^unix:/.test(command[at + 1]));
  return command.filter((word, at) => !isFlag(word, "daemonize") && !isDropped(at) && !isDropped(at - 1));
}

export function checkCommand(command: readonly string[]): void {
  if (!command[0]) throw new SvdError("INVALID_ARGUMENT", "the command is empty");
  const flag = command.find((word) => isFlag(word, "daemonize", "incoming", "loadvm", "mem-prealloc"));
  if (flag) throw new SvdError("INVALID_ARGUMENT", `a machine cannot be resumed with QEMU's ${flag}`);
}

export function commandForCopy(
  command: readonly string[],
  { disks, memoryId, machineType }: Description,
  memoryBytes: number,
  places: CopyPlaces,
): string[] {
  const words: string[] = [];
  let properties = [`id=${memoryId}`];
  for (const word of command) {
    const flag = words.at(-1);
    const memory = isFlag(flag, "object") ? memoryPropertiesIn(word, memoryId) : undefined;
    if (memory) {
      properties = memory;
      words.pop();
    } else if (isFlag(flag, "drive", "blockdev", "chardev", "hda", "hdb", "hdc", "hdd")) {
      const uris = word.startsWith("{") ? /(?<=")nbd(?:\+unix)?:[^"]+/g : /(?<=^|=)nbd(?:\+unix)?:(?:[^,]|,,)+/g;
      words.push(retargetPath(word, disks, places).replace(uris, (uri) => retargetUri(uri, disks, places)));
    } else words.push(word);
  }

  const isPlaced = words.some((word) => /(^|[,"])(memory-backend|memdev)[="]/.test(word));
  const file = [`size=${memoryBytes}`, `mem-path=${escapeCommas(places.memoryPath)}`];
  return [
    ...words,
    ...["-object", ["memory-backend-file", ...properties, ...file, `share=${places.ownsMemory ? "on" : "off"}`].join()],
    ...(isPlaced ? [] : ["-machine", `memory-backend=${memoryId}`]),
    ...(words.includes(`type=${machineType}`) ? [] : ["-machine", `type=${machineType}`]),
    ...["-incoming", "defer", "-qmp", `unix:${escapeCommas(places.qmpPath)},server=on,wait=off`],
  ];
}
