import { mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { generateChain, layerPath } from "../../bench/generate-chain.js";
import { connectNbd } from "../../driver/nbd/client.js";
import { MiB } from "../../format/units.js";
import { buildIndex, convert, info, openDisk, readCounters, snapshot } from "../../src/index.js";
import { expectSameBytes, noise, readDisk } from "../support/bytes.js";
import { guestArguments, makeGuestRoot, readGuestFile } from "../support/guest.js";
import { attempt, run, SVD, serve, start } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

describe("a root file system spread over 1,000 snapshots", () => {
  const folder = mkdtempSync(join(tmpdir(), "svd-"));
  const root = join(folder, "root.raw");
  const tops = {};
  beforeAll(async () => {
    mkdirSync(join(folder, "root"));
    // About 500 clusters, which the guest reads through.
    writeFileSync(join(folder, "root/payload"), noise(32 * MiB));
    makeGuestRoot(join(folder, "root"), root, "md5sum /payload >/result");
    const source = await openDisk(root, { readOnly: true });
    for (const depth of [2, 1000]) {
      tops[depth] = await generateChain({ folder: join(folder, String(depth)), depth, size: source.size, source });
    }
    await source.close();
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));

  test("boots a guest, whose file is there afterwards", async () => {
    const at = scratch();
    await snapshot(tops[1000], at("top.qcow2"));
    expect((await info(at("top.qcow2"))).svd).toEqual({ index: "valid", layers: 1001 });
    const server = await serve(["--socket", at("nbd.sock"), at("top.qcow2")]);
    await run("qemu-system-x86_64", guestArguments(`format=raw,file=${server.uri}`));
    expect(await server.stop()).toMatchObject({ code: 0, stderr: "" });

    await qemu.check(at("top.qcow2"));
    await convert(at("top.qcow2"), at("after.raw"));
    const [sum] = (await run("md5sum", [join(folder, "root/payload")])).split(" ");
    expect(readGuestFile(at("after.raw"), "/result")).toBe(`${sum}  /payload\n`);
    // QEMU would need minutes for the whole disk. The superblock and inodes, which the guest changed, come first.
    const copyHead = 'ulimit -n "$(ulimit -Hn)"; qemu-img dd bs=1M count=1 "if=$0" "of=$1"';
    await run("sh", ["-c", copyHead, at("top.qcow2"), at("head.raw")]);
    expectSameBytes(readFileSync(at("head.raw")), readFileSync(at("after.raw")).subarray(0, MiB));
  });

  test("costs as many host reads for a cold 4 KiB read as two layers do", async () => {
    const content = readFileSync(root);
    const offset = content.indexOf(noise(4096));
    const costs = {};
    for (const depth of [2, 1000]) {
      // An empty top, so that at both depths the data is in a backing layer.
      const top = scratch()("top.qcow2");
      await snapshot(tops[depth], top);
      const disk = await openDisk(top, { readOnly: true });
      const measure = async () => {
        const before = readCounters();
        expectSameBytes(await readDisk(disk, offset, 4096), noise(4096));
        const after = readCounters();
        return { hostReads: after.hostReads - before.hostReads, walks: after.walks - before.walks };
      };
      costs[depth] = { cold: await measure(), again: await measure() };
      await disk.close();
    }
    expect(costs[1000]).toEqual(costs[2]);
    expect(costs[1000].cold.walks).toBe(0);
    expect(costs[1000].again).toEqual({ hostReads: 1, walks: 0 });
  });
});

test("a chain with no index is walked once for each slice, and then read directly", async () => {
  const top = await generateChain({ folder: scratch()(), depth: 50, size: 64 * MiB, fill: 0.2, index: false });
  const expected = await qemu.read(top);
  const disk = await openDisk(top, { readOnly: true });
  const before = readCounters().walks;
  for (let pass = 0; pass < 2; pass++) expectSameBytes(await readDisk(disk), expected);
  expect(readCounters().walks - before).toBe(2);
  await disk.close();
});

test("10,000 layers are served with 1,024 open files, and stay locked and watched", async () => {
  const at = scratch();
  const recipe = { size: 64 * MiB, index: false };
  const top = await generateChain({ ...recipe, folder: at("deep"), depth: 10_000 });
  const expected = await qemu.read(await generateChain({ ...recipe, folder: at("flat"), depth: 1 }));
  const serveLimited = async () => {
    const command = [process.execPath, SVD, "serve", "-r", "--socket", at("nbd.sock"), top];
    const server = start("sh", ["-c", 'ulimit -n 1024; exec "$@"', "sh", ...command]);
    const [uri] = await server.waitFor(/nbd\S+/);
    return { server, client: await connectNbd(uri) };
  };

  const walking = await serveLimited();
  expectSameBytes(await readDisk(walking.client), expected);
  await walking.client.close();
  await walking.server.stop();

  await buildIndex(top);
  const { client } = await serveLimited();
  // Opened early, so its descriptor has been closed to make room.
  const writer = await attempt("qemu-io", [
    "-c",
    "write 0 512",
    `json:{"driver":"raw","file":{"driver":"file","filename":"${layerPath(at("deep"), 9000)}"}}`,
  ]);
  expect(writer.stderr).toMatch(/lock/);
  expectSameBytes(await readDisk(client), expected);

  for (let layer = 1; layer < 9999; layer++) {
    if (layer % 2) renameSync(layerPath(at("deep"), layer), layerPath(at("deep"), layer - 1));
  }
  await expect(readDisk(client)).rejects.toMatchObject({ code: "IO" });
  await client.close();
});
