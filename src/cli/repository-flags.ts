// What every command that opens a repository shares. Apart from flags.ts, so that other commands load none of it.
import { loadKey } from "../../repository/key-file.js";
import { openRepository, type Repository } from "../../repository/repository.js";

export const KEY_FLAG = {
  "key-file": { type: "string", describe: "File with the repository's key (default: $SVD_KEY_FILE, or $SVD_KEY)" },
} as const;

/** Opens a repository with the key that the flags or the environment give, for as long as `use` runs. */
export async function withRepository<T>(
  location: string,
  flags: { "key-file"?: string },
  use: (repository: Repository) => Promise<T>,
): Promise<T> {
  const repository = await openRepository(location, { key: await loadKey(flags["key-file"]) });
  try {
    return await use(repository);
  } finally {
    await repository.close();
  }
}
