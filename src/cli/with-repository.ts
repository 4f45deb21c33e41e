// What every command that opens a repository shares.
import { loadKey } from "../../repository/key-file.js";
import { openRepository, type Repository } from "../../repository/repository.js";
import { collectingOften } from "./engine.js";

/** Opens a repository with the key that the flags or the environment give, for as long as `use` runs. */
export async function withRepository<T>(
  location: string,
  flags: { "key-file"?: string },
  use: (repository: Repository) => Promise<T>,
): Promise<T> {
  const repository = await openRepository(location, { key: await loadKey(flags["key-file"]) });
  try {
    return await collectingOften(() => use(repository));
  } finally {
    await repository.close();
  }
}
