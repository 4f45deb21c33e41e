import { readFile, stat } from "node:fs/promises";
import type { Socket } from "node:net";
import { join } from "node:path";
import type { TlsOptions } from "node:tls";
import { isFolder } from "../../driver/host/folders.js";
import { errnoOf, SvdError, toSvdError } from "../../format/error.js";
import { parsePskFile } from "../../format/nbd/psk-file.js";
import { decodeText } from "../../format/text.js";
import { MiB } from "../../format/units.js";

export type TlsCredentials =
  | {
      /** Holds server-cert.pem, server-key.pem, ca-cert.pem and perhaps ca-crl.pem, as for QEMU. */
      certificates: string;
      /** Admit only clients with a certificate from the folder's authority. True unless stated, as in QEMU. */
      verifyPeer?: boolean;
    }
  | {
      /** A file of lines USER:HEXKEY, or a folder that holds one named keys.psk. */
      pskFile: string;
    };

/** Runs the TLS handshake on a socket. Rejects unless the client has proved itself. */
export type TlsAcceptor = (socket: Socket) => Promise<Socket>;

const MAX_FILE_BYTES = 16 * MiB;

async function readCredential(file: string): Promise<Buffer> {
  try {
    if ((await stat(file)).size > MAX_FILE_BYTES) throw new SvdError("LIMIT", "too large to hold TLS credentials");
    return await readFile(file);
  } catch (error) {
    throw toSvdError(error, file);
  }
}

async function certificateOptions(folder: string, verifyPeer: boolean): Promise<TlsOptions> {
  // Not fatal: remarks may be in any code page. Bytes again, since Node takes an empty string for no file at all.
  const read = async (name: string) =>
    Buffer.from(decodeText(await readCredential(join(folder, name)), { fatal: false }));
  const identity = { cert: await read("server-cert.pem"), key: await read("server-key.pem") };
  if (!verifyPeer) return identity;
  const ca = await read("ca-cert.pem");
  // Node skips what it cannot parse, and the server would then turn everyone away without a word.
  if (!ca.includes("CERTIFICATE-----")) {
    throw new SvdError("INVALID_ARGUMENT", "not a PEM certificate", { file: join(folder, "ca-cert.pem") });
  }
  const crl = await read("ca-crl.pem").catch((error: SvdError) => {
    if (error.code !== "NOT_FOUND") throw error;
    return undefined;
  });
  return { ...identity, ca, crl, requestCert: true, rejectUnauthorized: true };
}

async function pskOptions(path: string): Promise<TlsOptions> {
  const file = (await isFolder(path)) ? join(path, "keys.psk") : path;
  const keys = parsePskFile(await readCredential(file), file);
  return {
    // TLS 1.3 ties a key from a file to SHA-256. For 1.2, only the suites with forward secrecy.
    ciphers:
      "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:ECDHE-PSK-CHACHA20-POLY1305:DHE-PSK-AES128-GCM-SHA256",
    dhparam: "auto",
    pskCallback: (_socket, user) => keys.get(user) ?? null,
  };
}

/** Reads the credentials, and loads node:tls, which a server without TLS never pays for. */
export async function loadTls(credentials: TlsCredentials): Promise<TlsAcceptor> {
  const options =
    "pskFile" in credentials
      ? await pskOptions(credentials.pskFile)
      : await certificateOptions(credentials.certificates, credentials.verifyPeer ?? true);
  const { createServer } = await import("node:tls");
  // Only a tls.Server checks client certificates, so each socket is handed to one that listens nowhere.
  const makeServer = () => createServer({ ...options, minVersion: "TLSv1.2" });
  try {
    makeServer();
  } catch (cause) {
    const file = "pskFile" in credentials ? credentials.pskFile : credentials.certificates;
    throw new SvdError("INVALID_ARGUMENT", `unusable TLS credentials (${(cause as Error).message})`, { file, cause });
  }
  return (socket) =>
    new Promise((resolve, reject) => {
      const refuse = (reason: string) => reject(new SvdError("DENIED", `the TLS handshake failed (${reason})`));
      socket.once("close", () => refuse("no acceptable credentials"));
      makeServer()
        .once("secureConnection", resolve)
        .once("tlsClientError", (error: Error & { reason?: string }) => {
          refuse(error.reason ?? errnoOf(error) ?? error.message);
        })
        .emit("connection", socket);
    });
}
