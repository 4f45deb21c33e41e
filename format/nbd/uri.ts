// NBD URIs (doc/uri.md in NetworkBlockDevice/nbd).
import { SvdError } from "../error.js";
import { MAX_STRING_BYTES } from "./handshake.js";

export const DEFAULT_PORT = 10809;

export type Endpoint = { socketPath: string } | { host: string; port: number };

export interface NbdAddress {
  endpoint: Endpoint;
  exportName: string;
  tls: boolean;
}

const SCHEME = /^nbds?(\+[a-z]+)?:\/\//i;
/** QEMU's older names, in which nothing is escaped. */
const OLDER_NAME = /^nbd:(?:unix:(.+?)|(\[[^\]]+\]|[^:/]+):(\d+))(?::exportname=(.*))?$/s;
// Not the URL class: it would resolve "." and ".." in an export's name, and read "+" in a path as a space.
const URI = /^nbd(s?)(?:\+([a-z]+))?:\/\/([^/?#]*)\/?([^?#]*)(?:\?([^#]*))?$/is;
const AUTHORITY = /^(?:[^@]*@)?(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/;

/** Whether `name` is meant as an NBD URI rather than a file name. */
export function isNbdUri(name: string): boolean {
  return SCHEME.test(name) || OLDER_NAME.test(name);
}

function fromOlderName(name: string): string {
  const [isOlder, socketPath, host, port, exportName = ""] = OLDER_NAME.exec(name) ?? [];
  if (!isOlder) return name;
  const endpoint = socketPath ? { socketPath } : { host: host.replace(/^\[|\]$/g, ""), port: Number(port) };
  return formatNbdUri({ endpoint, exportName, tls: false });
}

export function parseNbdUri(uri: string): NbdAddress {
  const invalid = (reason: string) =>
    new SvdError("INVALID_ARGUMENT", reason, {
      file: uri,
      hint: "An NBD URI is nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH",
    });
  const decode = (text: string): string => {
    try {
      return decodeURIComponent(text);
    } catch {
      throw invalid("a % is not followed by UTF-8 in hexadecimal (write %25 for a percent sign)");
    }
  };

  const match = URI.exec(fromOlderName(uri));
  if (!match) throw invalid("not an NBD URI");
  const [, secure, transport = "tcp", authority, path, query = ""] = match;
  const tls = secure !== "";
  const unix = transport.toLowerCase() === "unix";
  if (!unix && transport.toLowerCase() !== "tcp") throw invalid(`the transport ${transport} is not supported`);

  const exportName = decode(path);
  if (exportName.includes("\0") || Buffer.byteLength(exportName) > MAX_STRING_BYTES) {
    throw invalid(`an export's name has at most ${MAX_STRING_BYTES} bytes, none of them NUL`);
  }

  let socketPath = "";
  for (const parameter of query.split("&").filter(Boolean)) {
    const [key, ...value] = parameter.split("=");
    if (unix && key === "socket") socketPath = decode(value.join("="));
    else if (!(tls && key.startsWith("tls-"))) throw invalid(`unknown parameter ${key}`);
  }
  if (unix) {
    if (authority !== "") throw invalid("a Unix socket has no host");
    if (socketPath === "") throw invalid("the socket parameter is missing");
    return { endpoint: { socketPath }, exportName, tls };
  }

  const parts = AUTHORITY.exec(authority);
  const port = Number(parts?.[3] || DEFAULT_PORT);
  if (!parts || port < 1 || port > 65535) throw invalid("the host or port is malformed");
  return { endpoint: { host: decode(parts[1] ?? parts[2]) || "localhost", port }, exportName, tls };
}

export function formatNbdUri({ endpoint, exportName, tls }: NbdAddress): string {
  const encode = (text: string) => encodeURIComponent(text).replaceAll("%2F", "/");
  const scheme = tls ? "nbds" : "nbd";
  if ("socketPath" in endpoint) return `${scheme}+unix:///${encode(exportName)}?socket=${encode(endpoint.socketPath)}`;
  const host = endpoint.host.includes(":") ? `[${endpoint.host.replace("%", "%25")}]` : endpoint.host;
  return `${scheme}://${host}:${endpoint.port}/${encode(exportName)}`;
}
