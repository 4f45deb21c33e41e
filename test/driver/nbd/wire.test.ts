import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, onTestFinished, test, vi } from "vitest";
import { Wire } from "../../../driver/nbd/wire.js";
import { MiB } from "../../../format/units.js";
import { expectSameBytes, noise, readDisk } from "../../support/bytes.js";
import { RawPeer } from "../../support/nbd.js";
import { scratch } from "../../support/scratch.js";

test("an accepted socket takes both short cuts, and leaves its descriptor alone once destroyed", async () => {
  const path = scratch()("s");
  const listener = createServer({ pauseOnConnect: true }).listen(path);
  onTestFinished(() => void listener.close());
  const peer = new RawPeer(connect(path));
  const inbox = Buffer.allocUnsafeSlow(100);
  const wire = new Wire((await once(listener, "connection"))[0], inbox);

  peer.send(Buffer.from("ping"));
  expect(await new Promise((onBytes) => Object.assign(wire, { onBytes }))).toBe(inbox);
  expect(wire.receiveNow(inbox, 50, 50)).toBe(0);
  expect(wire.sendNow(inbox, 1, 3)).toBe(3);
  expect(String(await peer.read(3))).toBe("ing");
  expect(() => wire.receiveNow(inbox, 50, 51)).toThrow(RangeError);
  wire.socket.destroy();
  expect(wire.direct).toBe(false);
});

test("without system calls, streams carry the same bytes", async () => {
  vi.resetModules();
  vi.doMock("../../../driver/host/socket-calls.js", () => ({ socketCalls: undefined }));
  const { EagerDisk, serveDisk } = await import("../../support/nbd.js");
  const { connectNbd } = await import("../../../driver/nbd/client.js");
  const disk = await connectNbd((await serveDisk(new EagerDisk(Buffer.alloc(3 * MiB)))).uri);
  const content = noise(disk.size);
  const pieces = [0, 100, 5000, 70_000, MiB].map((start, index, starts) => content.subarray(start, starts[index + 1]));
  const offsetOf = (piece) => piece.byteOffset - content.byteOffset;
  await Promise.all(pieces.map((piece) => disk.write(offsetOf(piece), piece)));
  const read = await Promise.all(pieces.map((piece) => readDisk(disk, offsetOf(piece), piece.length)));
  expectSameBytes(Buffer.concat(read), content);
  await disk.close();
});
