// What a flow file may say. docs/flows.md is the specification.
import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { isUrl } from "../../driver/chain/backing-name.js";
import { likelyMeant } from "../../format/likely-meant.js";
import { parseSize } from "../../format/size-text.js";
import { alignUp, KiB, SECTOR_SIZE, TiB } from "../../format/units.js";
import { parseFormat } from "../../tools/new-image/options.js";
import { mistake, readDocument, type Value } from "./document.js";
import type { DiskPlan, Flow, Step } from "./flow.js";
import { inStages } from "./stages.js";

const MOST_STEPS = 2000;
const MOST_DISKS_OF_A_STEP = 256;
const MOST_RETRIES = 100;
const MOST_NAME_LENGTH = 64;
/** Linux passes no argument of 128 KiB. */
const MOST_COMMAND_BYTES = 100 * KiB;
export const MOST_DISK_BYTES = 16 * TiB;

/** Names that can be looked up only once every step has been read. */
interface References {
  reads: Map<Step, Value[]>;
  clones: Map<DiskPlan, Value>;
}

/** As when another program makes the flow. */
export const isDescriptor = (file: string): boolean => /^\/(dev\/stdin$|dev\/fd\/|proc\/)/.test(file);

function readPath(value: Value, folder: string): string {
  const path = value.text();
  if (isUrl(path)) value.refuse(`${value.label} takes a path, not a URL`);
  return path.startsWith("~/") ? join(homedir(), path.slice(2)) : resolve(folder, path);
}

function readDiskSize(value: Value): number {
  const sizeBytes = alignUp(value.parsed(parseSize), SECTOR_SIZE);
  if (sizeBytes === 0) value.refuse("size must be more than 0");
  if (sizeBytes > MOST_DISK_BYTES) value.refuse("a disk has at most 16 TiB", undefined, "LIMIT");
  return sizeBytes;
}

function readDisk(value: Value, writer: Step, folder: string, references: References): DiskPlan {
  const { label: name, line } = value;
  if (!/^\w+$/.test(name) || name.length > MOST_NAME_LENGTH) {
    const hint = `It becomes part of a variable's name: use up to ${MOST_NAME_LENGTH} letters, digits and underscores.`;
    value.refuse(`invalid disk name '${name}'`, hint);
  }
  // A template's variable that is not set must not make a blank disk, or lose a result.
  const { size, from, format, save } = value.fields(["size", "from", "format", "save"], ["from", "save"]);
  if (!size && !from) value.refuse(`disk '${name}' needs size or from`);
  const disk: DiskPlan = {
    name,
    line,
    writer,
    origin: { kind: "empty" },
    sizeBytes: size && readDiskSize(size),
    savePath: save && readPath(save, folder),
    readers: [],
  };
  if (from && /[./]/.test(from.text())) {
    disk.origin = { kind: "image", path: readPath(from, folder), format: format?.parsed(parseFormat) };
  } else if (format) format.refuse("format is that of an image in from", "A saved image has the format of its name.");
  else if (from) references.clones.set(disk, from);
  return disk;
}

function readRetries(value: Value): number {
  const text = value.text().trim();
  if (/^\d+(\.0*)?$/.test(text) && Number(text) <= MOST_RETRIES) return Number(text);
  return value.refuse(`retries is a whole number from 0 to ${MOST_RETRIES}, not '${text}'`);
}

function readStep(value: Value, folder: string, references: References): Step {
  const { name, run, reads, writes, retries, memory } = value.fields([
    "name",
    "run",
    "reads",
    "writes",
    "retries",
    "memory",
  ]);
  if (!name) return value.refuse("a step needs a name");
  if (!run) return value.refuse(`step '${name.text()}' needs run`);
  const step: Step = {
    name: name.text().trim().normalize(),
    line: value.line,
    run: run.text(),
    retries: retries ? readRetries(retries) : 0,
    bookedBytes: memory?.parsed((text) => parseSize(text, "memory")),
    reads: [],
    writes: [],
    inputs: [],
    stage: 0,
  };
  if (step.name.length > MOST_NAME_LENGTH || /\p{Cc}/u.test(step.name)) {
    name.refuse(`a step's name is one line of at most ${MOST_NAME_LENGTH} characters`);
  }
  if (Buffer.byteLength(step.run) > MOST_COMMAND_BYTES) run.refuse("run has at most 100 KiB", undefined, "LIMIT");
  const [read, written] = [reads?.items("a disk's name") ?? [], [...(writes?.entries().values() ?? [])]];
  if (read.length + written.length > MOST_DISKS_OF_A_STEP) {
    value.refuse(`a step has at most ${MOST_DISKS_OF_A_STEP} disks`, undefined, "LIMIT");
  }
  references.reads.set(step, read);
  step.writes = written.map((disk) => readDisk(disk, step, folder, references));
  return step;
}

function link(steps: Step[], disks: Map<string, DiskPlan>, { reads, clones }: References): void {
  const named = (value: Value, otherwise?: string): DiskPlan => {
    const name = value.text().trim();
    const disk = disks.get(name);
    if (disk) return disk;
    const names = [...disks.keys()];
    const meant = names.find((each) => each.toLowerCase() === name.toLowerCase()) ?? likelyMeant(name, names);
    return value.refuse(`no step writes a disk named '${name}'`, meant ? `Did you mean ${meant}?` : otherwise);
  };
  for (const [disk, from] of clones) {
    disk.origin = { kind: "clone", base: named(from, `For an image, write ./${from.text()}.`) };
  }
  for (const step of steps) {
    step.reads = [...new Set(reads.get(step)?.map((value) => named(value)))];
    const bases = step.writes.flatMap(({ origin }) => (origin.kind === "clone" ? origin.base : []));
    step.inputs = [...new Set([...step.reads, ...bases])];
    for (const disk of step.inputs) disk.readers.push(step);
  }
}

/** Refuses whatever is wrong with the file itself. The files that it names are not looked at. */
export function readFlow(file: string): Flow {
  const folder = resolve(isDescriptor(file) ? "." : dirname(file));
  const root = readDocument(file);
  const list = root.fields(["steps"]).steps;
  const values = list?.items("a step") ?? [];
  if (values.length === 0) (list ?? root).refuse("the flow has no steps");
  values[MOST_STEPS]?.refuse(`a flow has at most ${MOST_STEPS} steps`, undefined, "LIMIT");

  const references: References = { reads: new Map(), clones: new Map() };
  const [steps, disks] = [new Map<string, Step>(), new Map<string, DiskPlan>()];
  for (const value of values) {
    const step = readStep(value, folder, references);
    const namesake = steps.get(step.name);
    if (namesake) value.refuse(`the step on line ${namesake.line} is named '${step.name}' too`);
    steps.set(step.name, step);
    for (const disk of step.writes) {
      const first = disks.get(disk.name);
      if (first) {
        const hint = `To change it, write a disk of another name with from: ${disk.name}.`;
        throw mistake(file, disk.line, `disk '${disk.name}' is already written on line ${first.line}`, hint);
      }
      disks.set(disk.name, disk);
    }
  }
  link([...steps.values()], disks, references);
  const ordered = inStages([...steps.values()], file);
  return { file, folder, steps: ordered, disks: ordered.flatMap(({ writes }) => writes) };
}
