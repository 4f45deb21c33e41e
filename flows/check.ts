import type { SourceOptions } from "../tools/open/open.js";
import { readFlow } from "./plan/flow-file.js";
import { openImages } from "./plan/images.js";
import { noticeUnsetDisks } from "./plan/variables.js";

export interface FlowGraph {
  /** By stage. */
  steps: { name: string; stage: number; reads: string[]; writes: string[] }[];
  disks: {
    name: string;
    sizeBytes: number;
    /** The disk that it is a clone of, or the path of an image. */
    from?: string;
    save?: string;
    /** The steps that must all have succeeded before it is freed. */
    freedAfter: string[];
  }[];
}

const namesOf = (nodes: { name: string }[]): string[] => nodes.map(({ name }) => name);

/** Refuses all that `runFlow` would before its first step. */
export async function checkFlow(file: string, options: SourceOptions = {}): Promise<FlowGraph> {
  const flow = readFlow(file);
  const images = await openImages(flow, options);
  await images.close();
  noticeUnsetDisks(flow, options.onNotice);
  return {
    steps: flow.steps.map(({ name, stage, reads, writes }) => ({
      name,
      stage,
      reads: namesOf(reads),
      writes: namesOf(writes),
    })),
    disks: flow.disks.map((disk) => {
      const { name, origin, savePath, readers, writer } = disk;
      return {
        name,
        sizeBytes: images.sizeOf(disk),
        from: origin.kind === "clone" ? origin.base.name : origin.kind === "image" ? origin.path : undefined,
        save: savePath,
        freedAfter: namesOf(readers.length > 0 ? readers : [writer]),
      };
    }),
  };
}
