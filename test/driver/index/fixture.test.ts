import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { indexState } from "../../../driver/chain/indexing.js";
import { info, readCounters } from "../../../src/index.js";
import { openChain } from "../../../tools/open/open.js";
import { expectSameBytes, readDisk } from "../../support/bytes.js";
import { scratch } from "../../support/scratch.js";

const FIXTURE = fileURLToPath(new URL("../../fixtures/index-v1/", import.meta.url));
const CONTENT = Buffer.alloc(2 ** 20)
  .fill(1, 0, 2048)
  .fill(3, 512, 1024)
  .fill(0, 1024, 1536)
  .fill(2, 614_400, 614_912);

test("a version 1 index is believed and read, given the inodes and times that it was made with", async () => {
  const chain = await openChain(`${FIXTURE}2.qcow2`, { readOnly: true });
  const { layers } = chain.state.stack;
  for (const [i, { inode, mtimeNs, ctimeNs }] of JSON.parse(readFileSync(`${FIXTURE}files.json`, "utf8")).entries()) {
    const { descriptor } = layers[i].file;
    descriptor.state = {
      ...descriptor.state,
      inode: BigInt(inode),
      mtimeNs: BigInt(mtimeNs),
      ctimeNs: BigInt(ctimeNs),
    };
  }
  expect(await indexState(layers)).toBe("valid");
  const { walks } = readCounters();
  expectSameBytes(await readDisk(chain), CONTENT);
  expect(readCounters().walks).toBe(walks);
  await chain.close();
});

test("an index of a later version is ignored, and its bit is cleared before any write", async () => {
  const at = scratch();
  cpSync(FIXTURE, at(), { recursive: true });
  const file = readFileSync(at("2.qcow2"));
  file.writeUInt32BE(2, file.indexOf("svdx") + 4);
  writeFileSync(at("2.qcow2"), file);
  expect((await info(at("2.qcow2"))).svd.index).toBe("none");
  const chain = await openChain(at("2.qcow2"));
  expectSameBytes(await readDisk(chain), CONTENT);
  expect(chain.top.header.autoclear).toBe(0n);
  await chain.close();
});
