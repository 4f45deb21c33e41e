import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { connectNbd } from "../../driver/nbd/client.js";
import { expectSameBytes, readDisk } from "../support/bytes.js";
import { makeLayers, readExport, startDaemon, startDaemonHere, writeExport } from "../support/daemon.js";
import { run } from "../support/process.js";
import { qemu } from "../support/qemu.js";
import { scratch } from "../support/scratch.js";

const openFiles = ({ child: { pid } }) =>
  readdirSync(`/proc/${pid}/fd`).flatMap((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return [];
    }
  });

test("clones of one base share its descriptors and one cache budget, but none of their writes", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a", "b");
  const daemon = await startDaemon(at, "--cache-size", "32k");
  const clones = [];
  for (let i = 0; i < 20; i++) {
    if (i < 5) await qemu.create(at(`vm${i}`), { backing: "b" });
    const settings = i < 5 ? { image: at(`vm${i}`) } : { image: at("b"), throwaway: true, persistent: true };
    const { uri } = await daemon.control.addExport({ name: `vm${i}`, ...settings });
    clones.push([uri, Buffer.from(model)]);
    await writeExport(...clones[i], 1000 * i, 0x80 + i);
  }
  for (const [uri, content] of clones) expectSameBytes(await readExport(uri), content);
  expect(openFiles(daemon).filter((path) => path === at("a") || path === at("b"))).toHaveLength(2);
  const { cache } = await daemon.control.status();
  expect(cache.usedBytes).toBeLessThanOrEqual(32 << 10);
});

test("a throwaway overlay has no name, lasts while any client does, and is freed after the last", async () => {
  const [at, temporary] = [scratch(), scratch()];
  const model = await makeLayers(at, "a");
  const before = readFileSync(at("a"));
  vi.stubEnv("TMPDIR", temporary());
  onTestFinished(() => void vi.unstubAllEnvs());
  const daemon = await startDaemon(at, "--snapshot", "a");
  const overlays = () => openFiles(daemon).filter((path) => path.startsWith(temporary()));
  const [first] = overlays();

  const written = Buffer.from(model);
  const staying = await connectNbd(daemon.uri);
  await writeExport(daemon.uri, written, 500, 9);
  expectSameBytes(await readDisk(staying), written);
  expect(readdirSync(temporary())).toEqual([]);
  await expect(daemon.control.snapshot([{ export: "", newTop: at("b") }])).rejects.toThrow(/throwaway/);
  await staying.close();

  await vi.waitUntil(() => !overlays().includes(first), { timeout: 60_000 });
  expectSameBytes(await readExport(daemon.uri), model);
  await daemon.control.removeExport("");
  expect(overlays()).toEqual([]);
  expectSameBytes(readFileSync(at("a")), before);
});

const mapOf = async (uri, context) => JSON.parse(await run("nbdinfo", ["--json", `--map=${context}`, uri]));

test.for([[0], [100_352]])("from offset %i, allocation depths and dirty bitmaps are qemu-nbd's", async ([offset]) => {
  const at = scratch();
  await makeLayers(at, "a", "b", "c");
  await qemu.img("bitmap", "--add", "-g", "4096", at("c"), "daily");
  await qemu.io(at("c"), "write 1M 5000", "write -z 2M 128k", "write 4092k 4k");
  const settings = { readOnly: true, bitmaps: ["daily"], tuning: { offset } };
  const { uri } = await startDaemonHere(at, { "": ["c", settings] });
  const contexts = ["qemu:dirty-bitmap:daily", "qemu:allocation-depth"];
  for (const context of contexts) {
    const peer = ["--", "[", "qemu-nbd", "-r", "-A", "-B", "daily", at("c"), "]"];
    const whole = JSON.parse(await run("nbdinfo", ["--json", `--map=${context}`, ...peer]));
    const expected = whole
      .filter((extent) => extent.offset + extent.length > offset)
      .map((extent) => {
        const from = Math.max(offset, extent.offset);
        return { ...extent, offset: from - offset, length: extent.offset + extent.length - from };
      });
    expect(await mapOf(uri(""), context)).toEqual(expected);
  }
});

test("a dirty bitmap follows the guest's writes across a live snapshot", async () => {
  const at = scratch();
  const model = await makeLayers(at, "a");
  await qemu.img("bitmap", "--add", "-g", "4096", at("a"), "daily");
  const { uri, control } = await startDaemon(at, "-B", "daily", "a");
  await writeExport(uri, model, 8192, 9);
  await control.snapshot([{ export: "", newTop: at("b") }]);
  await writeExport(uri, model, 40_960, 9);
  const dirty = async (from) =>
    (await mapOf(from, "qemu:dirty-bitmap:daily")).filter(({ type }) => type === 1).map(({ offset }) => offset);
  expect(await dirty(uri)).toEqual([8192, 40_960]);
  const past = await control.addExport({ name: "past", image: at("a"), readOnly: true, bitmaps: ["daily"] });
  expect(await dirty(past.uri)).toEqual([8192]);
});
