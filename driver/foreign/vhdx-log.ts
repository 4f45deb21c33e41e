// A VHDX as it would be once its log was replayed. The file itself is left as it is.
import { SvdError } from "../../format/error.js";
import { damaged } from "../../format/foreign.js";
import { MiB } from "../../format/units.js";
import type { VhdxHeader } from "../../format/vhdx/header.js";
import { type Change, decodeLog, type Replay } from "../../format/vhdx/log.js";
import { NULL_GUID } from "../../format/vhdx/record.js";
import { DerivedFile } from "../host/derived-file.js";
import type { HostFile } from "../host/file.js";

/** Hyper-V and QEMU make 1 MiB. */
const LARGEST_LOG = 32 * MiB;

class ReplayedFile extends DerivedFile {
  readonly #file: HostFile;
  readonly #changes: Change[];

  constructor(file: HostFile, { changes, lastFileOffset }: Replay) {
    super(file.name, Math.max(file.size, lastFileOffset), `${file.descriptor.state.id} replayed`);
    this.#file = file;
    this.#changes = changes;
  }

  protected async fill(start: number, target: Buffer): Promise<void> {
    const count = await this.#file.read(start, target);
    if (count < target.length && start + count < this.#file.size) throw this.cutShort("data", start);
    target.fill(0, count);
    for (const { hostOffset, length, data } of this.#changes) {
      const [from, to] = [Math.max(start, hostOffset), Math.min(start + target.length, hostOffset + length)];
      if (from >= to) continue;
      if (data) data.copy(target, from - start, from - hostOffset, to - hostOffset);
      else target.fill(0, from - start, to - start);
    }
  }

  /** The disk closes the file underneath. */
  close(): void {}
}

export async function withLogReplayed(file: HostFile, header: VhdxHeader): Promise<HostFile> {
  const { logGuid, logVersion, logOffset, logLength } = header;
  if (logGuid === NULL_GUID) return file;
  if (logVersion !== 0) throw new SvdError("UNSUPPORTED", `version ${logVersion} of the VHDX log is not supported`);
  if (logLength % MiB !== 0) throw damaged(`its log has ${logLength} bytes`);
  if (logLength > LARGEST_LOG) throw new SvdError("LIMIT", `the log to replay is larger than ${LARGEST_LOG / MiB} MiB`);
  const replay = decodeLog(await file.readExactly(logOffset, logLength, "the log"), logGuid);
  if (!replay) return file;
  if (file.size < replay.flushedFileOffset) throw file.cutShort("what the log refers to", file.size);
  return new ReplayedFile(file, replay);
}
