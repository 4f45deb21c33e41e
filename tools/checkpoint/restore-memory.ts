import { existsSync, fchmodSync, futimesSync } from "node:fs";
import { PendingFile } from "../../driver/host/pending-file.js";
import { writingBack } from "../../driver/host/write-back.js";
import type { JobOptions } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { type MemoryImage, readMemory } from "../../repository/memory/read.js";
import type { Repository } from "../../repository/repository.js";
import type { Sink } from "../copy/stream-out.js";
import { createTemporaryFile, readThrough } from "../import/spool.js";

/** The file is sparse, and appears whole or not at all. A new one is private, since memory holds the guest's keys. */
export async function restoreMemory(
  repository: Repository,
  image: MemoryImage,
  target: string,
  options: JobOptions & { replace: boolean; durable?: boolean; time?: Date },
): Promise<void> {
  const isNew = !existsSync(target);
  const pending = await PendingFile.create(target, { replace: options.replace, inPlace: "if needed" });
  try {
    const { file } = pending;
    if (file.isDevice) throw new SvdError("INVALID_ARGUMENT", "memory cannot go to a device", { file: target });
    if (isNew) fchmodSync(file.descriptor.fd, 0o600);
    pending.begin();
    await writingBack(options.durable === false ? [] : [file], () => readMemory(repository, image, file, options));
    if (options.time) futimesSync(file.descriptor.fd, options.time, options.time);
    await pending.publish(options);
  } finally {
    pending.abandon();
  }
}

/** Pages are stored out of order, so they go through a temporary file. */
export async function streamMemory(
  repository: Repository,
  image: MemoryImage,
  sink: Sink,
  job: JobOptions,
): Promise<void> {
  const file = createTemporaryFile();
  try {
    await readMemory(repository, image, file, job);
    for await (const piece of readThrough(file, { signal: job.signal })) await sink(piece);
  } finally {
    file.close();
  }
}
