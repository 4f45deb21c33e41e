// What every command that opens a repository shares.
import { loadKey } from "../../repository/key-file.js";
import { openRepository, type Repository } from "../../repository/repository.js";
import { withLeanMemory } from "./process/lean-memory.js";

/** By then the config of a folder has been read. */
const STRETCHING_AFTER_MS = 5;

/**
 * Opens a repository with the key that the flags or the environment give, for as long as `use` runs. `load` gets code
 * ready for that while another thread stretches the key.
 */
export async function withRepository<T>(
  location: string,
  flags: { "key-file"?: string },
  use: (repository: Repository) => Promise<T>,
  load?: () => Promise<unknown>,
): Promise<T> {
  const key = await loadKey(flags["key-file"]);
  const loadCodec = async (): Promise<unknown> => (await import("../../driver/codec/zstd.js")).loadZstd();
  // What fails here fails again when it is needed.
  if (load) setTimeout(() => Promise.allSettled([load(), loadCodec()]), STRETCHING_AFTER_MS).unref();
  const repository = await openRepository(location, { key });
  try {
    return await withLeanMemory(() => use(repository));
  } finally {
    await repository.close();
  }
}
