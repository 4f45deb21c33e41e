import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { connect as connectTls } from "node:tls";
import { expect, test } from "vitest";
import { MiB } from "../../../format/units.js";
import { NbdServer } from "../../../server/nbd/server.js";
import { expectSameBytes, noise } from "../../support/bytes.js";
import { contextData, EagerDisk, fields, goData, option, RawPeer, READ, serveDisk } from "../../support/nbd.js";
import { attempt, run } from "../../support/process.js";
import { scratch } from "../../support/scratch.js";

const NAME = "payroll";
const KEY = noise(32, "key");

/** A folder as QEMU lays it out: an authority, and a server and a client that it vouches for. */
async function certificateFolder() {
  const at = scratch();
  const issue = (role, ...flags) => {
    const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", `${role}-key.pem`];
    const args = ["req", "-x509", "-config", "/dev/null", ...key, "-subj", `/CN=${role}`, "-out", `${role}-cert.pem`];
    return run("openssl", [...args, ...flags], { cwd: at() });
  };
  const extensions = (...list) => list.flatMap((extension) => ["-addext", extension]);
  await issue("ca", ...extensions("basicConstraints=critical,CA:TRUE", "keyUsage=keyCertSign,cRLSign"));
  for (const role of ["server", "client"]) {
    const uses = [`extendedKeyUsage=${role}Auth`, "keyUsage=digitalSignature,keyEncipherment"];
    const added = extensions("basicConstraints=CA:FALSE", "subjectAltName=DNS:localhost,IP:127.0.0.1", ...uses);
    await issue(role, "-CA", "ca-cert.pem", "-CAkey", "ca-key.pem", ...added);
  }
  return at();
}

function keyFolder(user = "alice", key = KEY) {
  const at = scratch();
  writeFileSync(at("keys.psk"), `bob:${noise(32).toString("hex")}\n${user}:${key.toString("hex")}\n`);
  return at();
}

async function serveSecretly(tls, address = { port: 0 }) {
  const disk = new EagerDisk(noise(3 * MiB));
  const served = await serveDisk(disk, { tls, address, exportOptions: { name: NAME } });
  return { ...served, disk, port: /:(\d+)\//.exec(served.uri)?.[1] };
}

function qemuIo(port, credentials, ...commands) {
  const image = `driver=nbd,host=127.0.0.1,port=${port},export=${NAME},tls-creds=t`;
  const object = `${credentials},id=t,endpoint=client`;
  return attempt("qemu-io", ["--object", object, "--image-opts", image, ...commands.flatMap((line) => ["-c", line])]);
}

async function expectAdmitted({ disk, port, at }, qemuCredentials, uri) {
  expect(await qemuIo(port, qemuCredentials, "write -P 5 1 2M", "read -P 5 1 2M")).toMatchObject({ code: 0 });
  await run("nbdcopy", [uri, at("copy")]);
  expectSameBytes(readFileSync(at("copy")), noise(disk.size).fill(5, 1, 2 * MiB + 1));
}

async function expectTurnedAway({ counters, port }, qemuCredentials, uri) {
  expect((await qemuIo(port, qemuCredentials, "read 0 512")).code).toBe(1);
  const listing = await attempt("nbdinfo", ["--list", uri]);
  expect(listing.code).toBe(1);
  expect(listing.stdout + listing.stderr).not.toContain(NAME);
  expect(counters.totalConnections).toBe(0);
}

test("QEMU and libnbd get in with a pre-shared key, and not with a wrong key or user", async () => {
  const folder = keyFolder();
  const served = await serveSecretly({ pskFile: folder });
  const client = (user, keys, name = "") => [
    `tls-creds-psk,dir=${keys},username=${user}`,
    `nbds://${user}@127.0.0.1:${served.port}/${name}?tls-psk-file=${keys}/keys.psk`,
  ];
  await expectTurnedAway(served, ...client("alice", keyFolder("alice", noise(32, "wrong"))));
  await expectTurnedAway(served, ...client("eve", keyFolder("eve")));
  expect(served.notices[0]).toMatch(/dropped a client at 127.0.0.1: the TLS handshake failed/);
  await expectAdmitted(served, ...client("alice", folder, NAME));
});

test("QEMU and libnbd get in with a certificate, and without one only if peers are not verified", async () => {
  const [folder, foreign] = [await certificateFolder(), await certificateFolder()];
  const bare = scratch()();
  for (const trusting of [bare, foreign]) copyFileSync(join(folder, "ca-cert.pem"), join(trusting, "ca-cert.pem"));
  const client = ({ port }, own, name = "") => [
    `tls-creds-x509,dir=${own}`,
    `nbds://127.0.0.1:${port}/${name}?tls-certificates=${own}`,
  ];
  const strict = await serveSecretly({ certificates: folder });
  await expectTurnedAway(strict, ...client(strict, bare));
  await expectTurnedAway(strict, ...client(strict, foreign));
  await expectAdmitted(strict, ...client(strict, folder, NAME));
  const open = await serveSecretly({ certificates: folder, verifyPeer: false });
  await expectAdmitted(open, ...client(open, bare, NAME));
});

async function startTls(socketPath, options) {
  const plain = await RawPeer.greet(socketPath);
  expect(await plain.ask(5)).toMatchObject([{ type: 1 }]);
  return new RawPeer(connectTls({ socket: plain.socket, checkServerIdentity: () => undefined, ...options }));
}

async function serveOnSocket(tls) {
  const socketPath = scratch()("s");
  return { ...(await serveSecretly(tls, { socketPath })), socketPath };
}

test.each(["TLSv1.2", "TLSv1.3"])(
  "a certificate from another authority, or a revoked one, is refused under %s",
  async (maxVersion) => {
    const [folder, foreign] = [await certificateFolder(), await certificateFolder()];
    const read = (from, name) => readFileSync(join(from, name));
    const list = async (own) => {
      const { socketPath } = await serveOnSocket({ certificates: folder });
      const identity = { cert: read(own, "client-cert.pem"), key: read(own, "client-key.pem") };
      return (await startTls(socketPath, { ca: read(folder, "ca-cert.pem"), maxVersion, ...identity })).ask(3);
    };
    expect(await list(folder)).toHaveLength(2);
    await expect(list(foreign)).rejects.toThrow("closed");
    writeFileSync(join(folder, "index"), "");
    writeFileSync(join(folder, "ca.cnf"), "[ca]\ndefault_ca=a\n[a]\ndatabase=index\ndefault_md=sha256\n");
    const authority = ["ca", "-config", "ca.cnf", "-cert", "ca-cert.pem", "-keyfile", "ca-key.pem"];
    await run("openssl", [...authority, "-revoke", "client-cert.pem"], { cwd: folder });
    await run("openssl", [...authority, "-gencrl", "-crldays", "1", "-out", "ca-crl.pem"], { cwd: folder });
    await expect(list(folder)).rejects.toThrow("closed");
  },
);

test.each([
  ["TLSv1.2", "ECDHE-PSK-CHACHA20-POLY1305"],
  ["TLSv1.3", undefined],
])("a key works under %s, and TLS cannot be started twice", async (maxVersion, ciphers) => {
  const { socketPath, server } = await serveOnSocket({ pskFile: join(keyFolder(), "keys.psk") });
  expect(server.uri(NAME)).toBe(`nbds+unix:///${NAME}?socket=${socketPath}`);
  const peer = await startTls(socketPath, {
    maxVersion,
    ciphers,
    pskCallback: () => ({ identity: "alice", psk: KEY }),
  });
  expect(await peer.ask(5)).toMatchObject([{ type: 2 ** 31 + 3 }]);
  await peer.ask(7, goData(NAME));
  expect((await peer.call(READ, 0, 9)).data).toEqual(noise(9));
});

test("before TLS, every option gets the same refusal, whether or not its export exists", async () => {
  const { socketPath } = await serveOnSocket({ pskFile: keyFolder() });
  const peer = await RawPeer.greet(socketPath);
  const options = [[3], [6, goData(NAME)], [7, goData(NAME)], [7, goData("x")], [8], [9, contextData(NAME)], [99]];
  for (const [type, data] of options) {
    expect(await peer.ask(type, data)).toEqual([{ type: 2 ** 31 + 5, data: fields("this server requires TLS") }]);
  }
  peer.send(option(1, fields(NAME)));
  expect(await peer.rest()).toHaveLength(0);
});

test("plain text that follows STARTTLS, or a client without fixed newstyle, gets nothing", async () => {
  const { socketPath } = await serveOnSocket({ pskFile: keyFolder() });
  const [eager, old] = [await RawPeer.greet(socketPath), await RawPeer.greet(socketPath, 0)];
  eager.send(option(5), option(3));
  old.send(option(1, fields(NAME)));
  for (const peer of [eager, old]) expect(await peer.rest()).toHaveLength(0);
});

test("a client that stalls in the TLS handshake is dropped", async () => {
  const { socketPath } = await serveDisk(new EagerDisk(noise(1)), {
    tls: { pskFile: keyFolder() },
    handshakeTimeoutMs: 300,
  });
  const peer = new RawPeer(connect(socketPath));
  peer.send(fields([4, 3]), option(5));
  expect((await peer.rest()).length).toBeLessThanOrEqual(18 + 20);
});

test("unusable credentials are refused before the server listens, by file name", async () => {
  const [folder, other] = [await certificateFolder(), await certificateFolder()];
  const listen = (tls) => new NbdServer({ tls }).listen({ port: 0 });
  mkdirSync(join(folder, "empty"));
  await expect(listen({ certificates: join(folder, "empty") })).rejects.toThrow("server-cert.pem: no such file");
  await expect(listen({ pskFile: folder })).rejects.toThrow("keys.psk: no such file");
  copyFileSync(join(other, "server-key.pem"), join(folder, "server-key.pem"));
  await expect(listen({ certificates: folder })).rejects.toThrow(`${folder}: unusable TLS credentials`);
  writeFileSync(join(other, "ca-cert.pem"), "nonsense");
  await expect(listen({ certificates: other })).rejects.toThrow("ca-cert.pem: not a PEM certificate");
});

test.each([
  ["UTF-16", (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le")],
  ["bare carriage returns", (text) => text.replaceAll("\n", "\r")],
  ["a remark in Latin-1", (text) => Buffer.from(`café\n${text}`, "latin1")],
])("certificates that were saved with %s admit a client", async (_, save) => {
  const [folder, saved] = [await certificateFolder(), scratch()];
  for (const name of ["ca-cert.pem", "server-cert.pem", "server-key.pem"]) {
    writeFileSync(saved(name), save(readFileSync(join(folder, name), "utf8")));
  }
  const { port } = await serveSecretly({ certificates: saved() });
  expect(await qemuIo(port, `tls-creds-x509,dir=${folder}`, "read 0 512")).toMatchObject({ code: 0 });
});

test.each(["server-cert.pem", "server-key.pem"])("an empty %s is refused at the start", async (name) => {
  const folder = await certificateFolder();
  writeFileSync(join(folder, name), "");
  await expect(serveSecretly({ certificates: folder })).rejects.toThrow("unusable TLS credentials");
});
