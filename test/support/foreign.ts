// Foreign images for tests. Those that qemu-img cannot make are built here from the specifications' own offsets.
import { readFileSync, writeFileSync } from "node:fs";
import fc from "fast-check";
import { closing } from "../../driver/job.js";
import { checksumOf, guid } from "../../format/vhdx/record.js";
import { openDisk } from "../../tools/open/open.js";
import { noise, readDisk } from "./bytes.js";
import { qemu } from "./qemu.js";

const MiB = 1 << 20;

/** Every kind that qemu-img makes, as its `-O` and `-o`. */
export const QEMU_KINDS = [
  "vmdk subformat=monolithicSparse",
  "vmdk subformat=monolithicSparse,zeroed_grain=on",
  "vmdk subformat=monolithicFlat",
  "vmdk subformat=twoGbMaxExtentSparse",
  "vmdk subformat=twoGbMaxExtentFlat",
  "vmdk subformat=streamOptimized",
  "vhdx subformat=dynamic,block_size=1M",
  "vhdx subformat=dynamic,block_state_zero=off",
  "vhdx subformat=fixed,block_size=2M",
  "vpc subformat=dynamic",
  "vpc subformat=dynamic,force_size=on",
  "vpc subformat=fixed",
  "vpc subformat=fixed,force_size=on",
  "vdi static=off",
  "vdi static=on",
];

/** Has QEMU make `at("disk.EXTENSION")` of a kind, with `content`. */
export async function makeForeign(at, kind, content, name = "disk") {
  const [format, options] = kind.split(" ");
  const path = at(`${name}.${format === "vpc" ? "vhd" : format}`);
  writeFileSync(at("content.raw"), content);
  await qemu.img("convert", "-f", "raw", "-O", format, ...(options ? ["-o", options] : []), at("content.raw"), path);
  return path;
}

/** Noise, then text, with zeroes between and after. */
export function sampleContent(size = 3 * MiB, seed = 0) {
  const content = Buffer.alloc(size);
  noise(70_000, seed).copy(content, 512);
  return content.fill(`disk ${seed} `, size >> 1, (size >> 1) + 100_000);
}

/** Runs of sectors, as `[first, count]`, inside a disk of `sectors`. */
export const sectorRuns = (sectors, longest = 300) =>
  fc
    .array(fc.tuple(fc.nat(sectors - 1), fc.integer({ min: 1, max: longest })), { maxLength: 8, size: "max" })
    .map((runs) => runs.map(([first, count]) => [first, Math.min(count, sectors - first)]));

export const contents = fc
  .integer({ min: 1, max: 10_000 })
  .chain((sectors) => fc.tuple(fc.constant(sectors), sectorRuns(sectors)))
  .map(([sectors, runs]) => overwritten(Buffer.alloc(sectors * 512), runs));

/** A copy with noise in the runs. */
export function overwritten(base, runs, unit = 512) {
  const content = Buffer.from(base);
  for (const [first, count] of runs) noise(count * unit, first).copy(content, first * unit);
  return content;
}

const unitsIn = (runs) => new Set(runs.flatMap(([first, count]) => Array.from({ length: count }, (_, i) => first + i)));

export async function readImage(path, options = {}) {
  return closing(await openDisk(path, { ...options, readOnly: true }), (disk) => readDisk(disk));
}

export function editFile(path, edit) {
  const bytes = readFileSync(path);
  const result = edit(bytes);
  writeFileSync(path, Buffer.isBuffer(result) ? result : bytes);
}

export function descriptor({ id = "00000001", parent, parentId = "ffffffff", type = "custom" }, ...extents) {
  const hint = parent ? [`parentFileNameHint="${parent}"`] : [];
  const head = ["# Disk DescriptorFile", "version=1", `CID=${id}`, `parentCID=${parentId}`, `createType="${type}"`];
  return [...head, ...hint, "# Extent description", ...extents, "", 'ddb.adapterType = "lsilogic"', ""].join("\n");
}

/** A vmfsSparse extent that holds the sectors of `runs`. */
export function cowdExtent(content, runs) {
  const sectors = content.length / 512;
  const tableCount = Math.ceil(sectors / 4096);
  const head = Buffer.alloc((5 + 32 * tableCount) * 512);
  head.write("COWD");
  for (const [i, value] of [1, 3, sectors, 1, 4, tableCount].entries()) head.writeUInt32LE(value, 4 + 4 * i);
  const grains = [...unitsIn(runs)].map((sector, i) => {
    head.writeUInt32LE(5 + 32 * (sector >> 12), 2048 + 4 * (sector >> 12));
    head.writeUInt32LE(head.length / 512 + i, 5 * 512 + 4 * sector);
    return content.subarray(sector * 512, (sector + 1) * 512);
  });
  return Buffer.concat([head, ...grains]);
}

/** An SEsparse extent that holds the 4 KiB grains of `runs`, and marks those of `zeroed`. */
export function seSparseExtent(content, runs, zeroed) {
  const tableSectors = 64 * Math.ceil(content.length / (16 * MiB));
  // Grains begin at an index that needs both of its parts.
  const firstGrain = 4090;
  const head = Buffer.alloc((8 + tableSectors) * 512 + firstGrain * 4096);
  const areas = [1, 1, 2, 1, 3, 1, 4, 1, 8, tableSectors, 5, 1, 6, 1, 8 + tableSectors, 2 ** 20];
  const fields = [0xcafebabe, 0x200000001, content.length / 512, 8, 64, 0, 0, 0, 0, 0, ...areas];
  for (const [i, value] of fields.entries()) head.writeBigUInt64LE(BigInt(value), 8 * i);
  head.writeUInt32LE(0xcafecafe, 512);
  const setEntry = (grain, entry) => {
    head.writeBigUInt64LE((1n << 60n) | BigInt(grain >> 12), 4 * 512 + 8 * (grain >> 12));
    head.writeBigUInt64LE(entry, 8 * 512 + 8 * grain);
  };
  const grains = [...unitsIn(runs)].map((grain, i) => {
    const index = BigInt(firstGrain + i);
    setEntry(grain, (3n << 60n) | ((index & 0xfffn) << 48n) | (index >> 12n));
    return content.subarray(grain * 4096, (grain + 1) * 4096);
  });
  for (const grain of unitsIn(zeroed)) setEntry(grain, BigInt(1 + (grain % 2)) << 60n);
  return Buffer.concat([head, ...grains]);
}

function sealVhd(record, checksumAt) {
  record.writeUInt32BE(0, checksumAt);
  record.writeUInt32BE(~record.reduce((sum, byte) => sum + byte, 0) >>> 0, checksumAt);
}

/** A child of the VHD `parent` that holds the sectors of `runs`. Its blocks have rubbish in all others. */
export function differencingVhd(parent, parentName, content, runs) {
  const blockBytes = MiB / 2;
  const footer = Buffer.from(parent.subarray(-512));
  const [header, locator, table] = [Buffer.alloc(1024), Buffer.alloc(512), Buffer.alloc(512, 0xff)];
  header.write("cxsparse");
  header.writeBigUInt64BE(2048n, 16);
  for (const [i, value] of [0x10000, 128, blockBytes].entries()) header.writeUInt32BE(value, 24 + 4 * i);
  footer.copy(header, 40, 68, 84);
  header.write("W2ru", 576);
  header.writeUInt32BE(locator.write(parentName, "utf16le"), 584);
  header.writeBigUInt64BE(1536n, 592);
  sealVhd(header, 36);
  footer.writeBigUInt64BE(512n, 16);
  footer.writeUInt32BE(4, 60);
  footer[68] += 1;
  sealVhd(footer, 64);
  const blocks = new Map();
  for (const sector of unitsIn(runs)) {
    const [index, inside] = [sector >> 10, sector & 1023];
    if (!blocks.has(index)) {
      table.writeUInt32BE(5 + blocks.size * 1025, 4 * index);
      blocks.set(index, Buffer.alloc(512 + blockBytes).fill(0xdd, 512));
    }
    blocks.get(index)[inside >> 3] |= 0x80 >> (inside & 7);
    content.copy(blocks.get(index), 512 + inside * 512, sector * 512, (sector + 1) * 512);
  }
  return Buffer.concat([footer, header, locator, table, ...blocks.values(), footer]);
}

function sealVhdx(record) {
  record.writeUInt32LE(checksumOf(record), 4);
}

/** The parts of a VHDX by QEMU, as views. */
export function vhdxParts(file) {
  const region = (index) => {
    const at = 3 * 65536 + 16 + 32 * index;
    const offset = Number(file.readBigUInt64LE(at + 16));
    return file.subarray(offset, offset + file.readUInt32LE(at + 24));
  };
  const headers = [1, 2].map((slot) => file.subarray(slot * 65536, slot * 65536 + 4096));
  headers.sort((a, b) => Number(b.readBigUInt64LE(8) - a.readBigUInt64LE(8)));
  const logOffset = Number(headers[0].readBigUInt64LE(72));
  const log = file.subarray(logOffset, logOffset + headers[0].readUInt32LE(68));
  return { header: headers[0], bat: region(0), metadata: region(1), log };
}

/** Makes `empty`, a new VHDX with 1 MiB blocks, a child of `parent` that holds the sectors of `runs`. */
export function differencingVhdx(empty, parent, parentName, content, runs, sectorSize = 512) {
  const { bat, metadata } = vhdxParts(empty);
  const itemAt = (id) => metadata.readUInt32LE(metadata.indexOf(id, 0, "hex") + 16);
  metadata[itemAt("3767a1ca") + 4] = 2;
  metadata.writeUInt32LE(sectorSize, itemAt("1dbf4181"));
  const locator = metadata.subarray(2 * 65536, 2 * 65536 + 1024);
  guid.write(locator, 0, "b04aefb7-d19e-4a81-b789-25b8e9445913");
  const linkage = `{${guid.read(vhdxParts(parent).header, 32).toUpperCase()}}`;
  locator.writeUInt16LE(2, 18);
  for (const [i, text] of ["parent_linkage", linkage, "absolute_win32_path", parentName].entries()) {
    const [pair, at] = [20 + 12 * (i >> 1), 200 * (i + 1)];
    locator.writeUInt32LE(at, pair + 4 * (i & 1));
    locator.writeUInt16LE(locator.write(text, at, "utf16le"), pair + 8 + 2 * (i & 1));
  }
  const entry = 32 + 32 * metadata[10]++;
  guid.write(metadata, entry, "a8d35f2d-b30b-454d-abf7-d3d84834ab0c");
  for (const [i, value] of [2 * 65536, locator.length, 4].entries()) metadata.writeUInt32LE(value, entry + 16 + 4 * i);
  const bitmap = Buffer.alloc(MiB);
  bat.fill(0).writeBigUInt64LE(BigInt(empty.length + 6), 8 * 8 * sectorSize);
  const blocks = new Map();
  for (const sector of unitsIn(runs)) {
    const [offset, index] = [sector * sectorSize, Math.floor((sector * sectorSize) / MiB)];
    if (!blocks.has(index)) {
      blocks.set(index, Buffer.alloc(MiB, 0xdd));
      bat.writeBigUInt64LE(BigInt(empty.length + blocks.size * MiB + 7), 8 * index);
    }
    bitmap[sector >> 3] |= 1 << (sector & 7);
    content.copy(blocks.get(index), offset % MiB, offset, offset + sectorSize);
  }
  return Buffer.concat([empty, bitmap, ...blocks.values()]);
}

/**
 * Writes `entries` into the log from sector `start` on, and marks it for replay. Each is `{ changes, tail }`: a change
 * is `[offset, 4 KiB of data]` or `[offset, count of zeroes]`, and `tail` is the index of an entry.
 */
export function writeVhdxLog(file, start, entries) {
  const { header, log } = vhdxParts(file);
  noise(16, "log").copy(header, 48);
  sealVhdx(header);
  const places = [];
  let at = start * 4096;
  for (const [index, { changes, tail = 0, torn }] of entries.entries()) {
    places.push(at % log.length);
    const sequence = BigInt(100 + index);
    const sectors = [Buffer.alloc(4096)];
    for (const [i, [offset, data]] of changes.entries()) {
      const item = sectors[0].subarray(64 + 32 * i);
      item.write(typeof data === "number" ? "zero" : "desc");
      item.writeBigUInt64LE(BigInt(offset), 16);
      item.writeBigUInt64LE(sequence, 24);
      if (typeof data === "number") {
        item.writeBigUInt64LE(BigInt(data), 8);
        continue;
      }
      data.copy(item, 4, 4092);
      data.copy(item, 8, 0, 8);
      const sector = Buffer.from(data).fill(0, 0, 8);
      sector.write("data");
      sector.writeUInt32LE(Number(sequence), 4092);
      sectors.push(sector);
    }
    const entry = Buffer.concat(sectors);
    entry.write("loge");
    entry.writeUInt32LE(entry.length, 8);
    entry.writeUInt32LE(places[tail], 12);
    entry.writeBigUInt64LE(sequence, 16);
    entry.writeUInt32LE(changes.length, 24);
    header.copy(entry, 32, 48, 64);
    for (const field of [48, 56]) entry.writeBigUInt64LE(BigInt(file.length), field);
    sealVhdx(entry);
    if (torn) entry[entry.length - 100] ^= 1;
    entry.copy(log, 0, entry.copy(log, at % log.length));
    at += entry.length;
  }
}
