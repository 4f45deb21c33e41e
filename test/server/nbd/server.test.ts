import { existsSync, linkSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { expect, test, vi } from "vitest";
import { MiB } from "../../../format/units.js";
import { NbdServer } from "../../../server/nbd/server.js";
import { noise } from "../../support/bytes.js";
import { MemoryDisk } from "../../support/memory-disk.js";
import { gate, goData, offer, RawPeer, READ, request, serveDisk, WRITE } from "../../support/nbd.js";
import { run, start } from "../../support/process.js";
import { scratch } from "../../support/scratch.js";

const newDisk = () => new MemoryDisk(noise(MiB));
const sizeAt = async (uri) => Number(await run("nbdinfo", ["--size", uri]));

test("TCP listens on loopback unless told otherwise, and a port in use is refused", async () => {
  const { uri } = await serveDisk(newDisk(), { address: { port: 0 } });
  const [, port] = /^nbd:\/\/127\.0\.0\.1:(\d+)\/$/.exec(uri);
  await expect(new NbdServer().listen({ port: Number(port) })).rejects.toThrow(`${port}: address already in use`);
  await expect(new NbdServer().listen({ port: 70000 })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
});

test("the socket of a killed server is replaced, and its URI survives odd characters", async () => {
  const socketPath = scratch()("é a+b&c%.sock");
  const dead = start(process.execPath, [
    "-e",
    "net.createServer().listen(process.argv[1], () => console.log('up'))",
    socketPath,
  ]);
  await dead.waitFor(/up/);
  await dead.stop("SIGKILL");
  expect(existsSync(socketPath)).toBe(true);
  expect(await sizeAt((await serveDisk(newDisk(), { address: { socketPath } })).uri)).toBe(MiB);
});

test("a live socket, another file, a missing folder and too long a path are refused, and left alone", async () => {
  const { uri, socketPath, at } = await serveDisk(newDisk());
  writeFileSync(at("file"), "precious");
  const listen = (path) => new NbdServer().listen({ socketPath: path });
  await expect(listen(socketPath)).rejects.toThrow(`${socketPath}: another server is listening`);
  await expect(listen(at("file"))).rejects.toThrow("is not a socket");
  await expect(listen(at("none/s"))).rejects.toMatchObject({ code: "NOT_FOUND" });
  await expect(listen(at("s".repeat(108)))).rejects.toThrow("a socket's path has 1 to 107 bytes");
  expect(readFileSync(at("file"), "utf8")).toBe("precious");
  expect(await sizeAt(uri)).toBe(MiB);
});

test("an inherited socket is served, named in the URI, and left in place", async () => {
  const at = scratch();
  const source = (path) => JSON.stringify(new URL(path, import.meta.url).href);
  writeFileSync(
    at("child.mjs"),
    `import { NbdServer } from ${source("../../../server/nbd/server.ts")};
     import { Export } from ${source("../../../server/export.ts")};
     const server = new NbdServer();
     server.addExport(new Export({ name: "", disk: { size: 1234, readOnly: true } }));
     await server.listen({ fd: 3 });
     process.on("SIGTERM", () => server.close());
     console.log(server.uri());`,
  );
  const supervisor = createServer().listen(at("s"));
  const stdio = ["ignore", "pipe", "pipe", supervisor._handle.fd];
  const child = start(process.execPath, ["--import", "tsx", at("child.mjs")], { stdio });
  // Only the child may accept, but closing our copy removes the name.
  linkSync(at("s"), at("kept"));
  supervisor.close();
  linkSync(at("kept"), at("s"));
  const [uri] = await child.waitFor(/nbd\S+(?=\n)/);
  expect(uri).toBe(`nbd+unix:///?socket=${at("s")}`);
  expect(await sizeAt(uri)).toBe(1234);
  expect((await child.stop()).code).toBe(0);
  expect(existsSync(at("s"))).toBe(true);
});

test.each([
  ["close", (server) => server.close()],
  ["removeExport", (server) => server.removeExport("")],
])("%s finishes and answers the write in flight, and starts no later request", async (_, stop) => {
  const disk = newDisk();
  const writes = gate(disk, "write");
  const { server, socketPath } = await serveDisk(disk, { stallTimeoutMs: 60_000 });
  const peer = await RawPeer.attach(socketPath);
  peer.send(request(WRITE, 0, 2, { data: "ok" }));
  await writes.reached;
  const stopped = stop(server).then(() => disk.content.toString("utf8", 0, 2));
  await peer.send(request(WRITE, 0, 2, { data: "no" }));
  await new Promise((resolve) => setTimeout(resolve, 20));
  writes.open();
  expect(await stopped).toBe("ok");
  expect((await peer.reply()).error).toBe(0);
  expect(await peer.rest()).toHaveLength(0);
  expect(writes.calls).toBe(1);
});

test("close removes the socket, and is not held up by clients that stall", async () => {
  const { server, counters, socketPath } = await serveDisk(newDisk());
  await RawPeer.greet(socketPath);
  const deaf = await RawPeer.attach(socketPath);
  deaf.send(...Array.from({ length: 64 }, () => request(READ, 0, MiB)));
  await deaf.read(16);
  await server.close();
  expect(existsSync(socketPath)).toBe(false);
  expect(counters.connections).toBe(0);
});

test("removing one export leaves the clients of another, and frees its name", async () => {
  const { server, socketPath } = await serveDisk(newDisk());
  const onIdle = vi.fn();
  offer(server, { name: "b", disk: newDisk(), onIdle });
  expect(() => offer(server, { name: "b", disk: newDisk() })).toThrow("exists");
  expect(() => offer(server, { name: "a\0", disk: newDisk() })).toThrow("NUL");
  const [stays, goes] = [await RawPeer.attach(socketPath), await RawPeer.attach(socketPath, { name: "b" })];
  await server.removeExport("b");
  await goes.rest();
  expect((await stays.call(READ, 0, 4)).data).toEqual(noise(4));
  expect(await (await RawPeer.greet(socketPath)).ask(7, goData("b"))).toMatchObject([{ type: 2 ** 31 + 6 }]);
  await expect(server.removeExport("b")).rejects.toMatchObject({ code: "NOT_FOUND" });
  expect(onIdle).not.toHaveBeenCalled();
});

test("an export is idle only when its last client is gone and that client's writes are done", async () => {
  const disk = newDisk();
  const writes = gate(disk, "write");
  const seen = [];
  const onIdle = () => seen.push(disk.content.toString("utf8", 0, 4));
  const { counters, socketPath } = await serveDisk(disk, { exportOptions: { onIdle } });
  const [first, last] = [await RawPeer.attach(socketPath), await RawPeer.attach(socketPath)];
  await last.send(request(WRITE, 0, 4, { data: "done" }), request(WRITE, 0, 5, { data: "torn" }));
  await writes.reached;
  for (const peer of [last, first]) peer.socket.destroy();
  await vi.waitFor(() => expect(counters.connections).toBe(1), { timeout: 60_000 });
  writes.open();
  await vi.waitFor(() => expect(seen).toEqual(["done"]), { timeout: 60_000 });
  expect(counters).toMatchObject({ connections: 0, totalConnections: 2, writes: 1, writtenBytes: 4 });
});
