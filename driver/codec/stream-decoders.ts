// The system's liblzma, libzstd and libbz2, which every package manager depends on. They run in the thread pool.
import { availableParallelism } from "node:os";
import { promisify } from "node:util";
import koffi from "koffi";
import { SvdError } from "../../format/error.js";
import { damagedData, type Packing } from "../../format/packed.js";
import { bytes, le32, le64, struct } from "../../format/struct.js";
import { MiB } from "../../format/units.js";

export interface Step {
  consumed: number;
  produced: number;
  /** All that was consumed has been unpacked and checked. */
  isWhole: boolean;
}

export interface Decoder {
  /** An empty `input` says that there is no more. */
  step(input: Buffer, output: Buffer): Promise<Step>;
  close(): void;
}

/** Room for a window of 128 MiB: twice that of `xz -9`, and as much as `zstd` takes unless told. */
const MOST_MEMORY = 130 * MiB;
/** xz's threads each hold a whole block. */
const THREADS_MEMORY = 80 * MiB;

/** lzma_stream and bz_stream both begin so, on a little-endian 64-bit system. The library owns the rest. */
const STREAM = struct({ nextIn: le64, availIn: le32, counters: bytes(12), nextOut: le64, availOut: le32 });
const STREAM_BYTES = 256;
const LZMA_MT = struct({
  flags: le32,
  threads: le32,
  unused: bytes(56),
  threadsMemory: le64,
  mostMemory: le64,
  reserved: bytes(48),
});
const ZSTD_BUFFER = struct({ address: le64, size: le64, position: le64 });

/** Outside the heap, where it does not move. */
const fixed = (sizeBytes: number): Buffer => Buffer.from(new ArrayBuffer(sizeBytes));
const addressOf = (buffer: Buffer): number => (buffer.length > 0 ? Number(koffi.address(buffer)) : 0);

function load(name: string, linuxVersions: string[]): ReturnType<typeof koffi.load> {
  const files = process.platform === "darwin" ? [`${name}.dylib`] : linuxVersions.map((each) => `${name}.so.${each}`);
  for (const file of files) {
    try {
      return koffi.load(file);
    } catch {
      // Distributions number it differently.
    }
  }
  throw new SvdError("UNSUPPORTED", `unpacking it needs ${files[0]}`, {
    hint: "Install that, or unpack the file first.",
  });
}

function tooMuchMemory(): SvdError {
  return new SvdError("LIMIT", "it was packed with a window of more than 128 MiB", { hint: "Unpack it first." });
}

async function runStream(
  stream: Buffer,
  input: Buffer,
  output: Buffer,
  call: () => Promise<number>,
): Promise<Omit<Step, "isWhole"> & { status: number }> {
  const places = {
    nextIn: addressOf(input),
    availIn: input.length,
    nextOut: addressOf(output),
    availOut: output.length,
  };
  STREAM.write(stream, 0, { ...STREAM.decode(stream), ...places });
  const status = await call();
  const { availIn, availOut } = STREAM.decode(stream);
  return { status, consumed: input.length - availIn, produced: output.length - availOut };
}

function xz(): Decoder {
  const [OK, END, MEMORY_LIMIT, NO_PROGRESS] = [0, 1, 6, 10];
  const [RUN, FINISH, CONCATENATED] = [0, 3, 8];
  const library = load("liblzma", ["5"]);
  const code = promisify(library.func("int lzma_code(void *, int)").async);
  const stream = fixed(STREAM_BYTES);
  const settings = LZMA_MT.encode({
    ...LZMA_MT.decode(fixed(LZMA_MT.size)),
    flags: CONCATENATED,
    threads: availableParallelism(),
    threadsMemory: THREADS_MEMORY,
    mostMemory: MOST_MEMORY,
  });
  const hasThreads = library.func("uint32_t lzma_version_number()")() >= 50_040_002;
  const started = hasThreads
    ? library.func("int lzma_stream_decoder_mt(void *, void *)")(stream, settings)
    : library.func("int lzma_stream_decoder(void *, uint64_t, uint32_t)")(stream, MOST_MEMORY, CONCATENATED);
  if (started !== OK) throw new SvdError("IO", `liblzma did not start (error ${started})`);
  return {
    async step(input, output) {
      const { status, ...counts } = await runStream(stream, input, output, () =>
        code(stream, input.length ? RUN : FINISH),
      );
      if (status === OK || status === END || status === NO_PROGRESS) return { ...counts, isWhole: status === END };
      throw status === MEMORY_LIMIT ? tooMuchMemory() : damagedData("xz");
    },
    close: () => library.func("void lzma_end(void *)")(stream),
  };
}

function bzip2(): Decoder {
  const [OK, END] = [0, 4];
  const library = load("libbz2", ["1", "1.0"]);
  const begin = library.func("int BZ2_bzDecompressInit(void *, int, int)");
  const decompress = promisify(library.func("int BZ2_bzDecompress(void *)").async);
  const end = library.func("int BZ2_bzDecompressEnd(void *)");
  const stream = fixed(STREAM_BYTES);
  let isBegun = false;
  return {
    async step(input, output) {
      // Parallel packers write many streams, end to end.
      if (!isBegun && begin(stream, 0, 0) !== OK) throw new SvdError("IO", "libbz2 did not start");
      const { status, ...counts } = await runStream(stream, input, output, () => decompress(stream));
      isBegun = status !== END;
      if (!isBegun) end(stream);
      else if (status !== OK) throw damagedData("bzip2");
      return { ...counts, isWhole: !isBegun };
    },
    close: () => void (isBegun && end(stream)),
  };
}

function zstd(): Decoder {
  const WINDOW_TOO_LARGE = -16;
  const library = load("libzstd", ["1"]);
  // A size_t whose top values are error codes; read as signed, an error is negative.
  const decompress = promisify(library.func("intptr_t ZSTD_decompressStream(void *, void *, void *)").async);
  const context = library.func("void *ZSTD_createDStream()")();
  if (!context) throw new SvdError("LIMIT", "no memory for a zstd context");
  const [from, to] = [fixed(ZSTD_BUFFER.size), fixed(ZSTD_BUFFER.size)];
  return {
    async step(input, output) {
      ZSTD_BUFFER.write(from, 0, { address: addressOf(input), size: input.length, position: 0 });
      ZSTD_BUFFER.write(to, 0, { address: addressOf(output), size: output.length, position: 0 });
      const status = Number(await decompress(context, to, from));
      if (status < 0) throw status === WINDOW_TOO_LARGE ? tooMuchMemory() : damagedData("zstd");
      const [consumed, produced] = [from, to].map((side) => ZSTD_BUFFER.decode(side).position);
      return { consumed, produced, isWhole: status === 0 };
    },
    close: () => library.func("size_t ZSTD_freeDStream(void *)")(context),
  };
}

export const DECODERS: Record<Exclude<Packing, "gzip">, () => Decoder> = { xz, bzip2, zstd };
