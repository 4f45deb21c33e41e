import type { Disk } from "../../driver/disk.js";
import { closing } from "../../driver/job.js";
import { SvdError } from "../../format/error.js";
import { type PublishImageOptions, type PublishResult, publishImage } from "../../repository/image/publish.js";
import { checkName } from "../../repository/names.js";
import type { Repository } from "../../repository/repository.js";
import { openDisk, type SourceOptions } from "../open/open.js";
import { isBundle } from "./bundle.js";
import { type FlattenOptions, flattenContainer } from "./flatten.js";
import { Workspace } from "./workspace.js";

export interface PublishOptions extends PublishImageOptions, SourceOptions, FlattenOptions {}

/**
 * Publishes a disk image, an NBD URI, an open disk, an OCI layout or a `docker save` archive. Stating `format`
 * makes a file a disk, whatever it looks like.
 */
export async function publish(
  source: string | Disk,
  repository: Repository,
  options: PublishOptions,
): Promise<PublishResult> {
  checkName(options.name);
  if (typeof source !== "string") return publishImage(repository, source, options);
  const publishDisk = async (name: string, opening: SourceOptions): Promise<PublishResult> =>
    closing(await openDisk(name, { ...opening, readOnly: true, inOrder: true }), (disk) =>
      publishImage(repository, disk, options),
    );

  if (options.format !== undefined || !(await isBundle(source))) {
    if ((options.size ?? options.tag ?? options.platform) === undefined) return publishDisk(source, options);
    const reason = "a size, a tag and a platform are only for container images, and this is not one";
    throw new SvdError("INVALID_ARGUMENT", reason, { file: source });
  }
  if (options.sha256 !== undefined) {
    throw new SvdError("INVALID_ARGUMENT", "a SHA-256 is only for a disk, and this is a container image", {
      file: source,
    });
  }
  const workspace = await Workspace.create();
  try {
    return await publishDisk(await flattenContainer(source, workspace, options), { format: "raw" });
  } finally {
    await workspace.remove();
  }
}
