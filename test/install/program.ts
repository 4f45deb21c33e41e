// A user's program. check.sh type-checks and runs it against the installed package.
import { strictEqual } from "node:assert";
import { create, type Disk, info, openDisk, SvdError, snapshot } from "svd";
import { initRepository } from "svd/repository";

await create("one.qcow2", { format: "qcow2", size: 2 ** 20 });
const disk: Disk = await openDisk("one.qcow2");
await disk.write(1000, Buffer.from("kept"));
await snapshot(disk, "two.qcow2");
const read = Buffer.alloc(4);
await disk.read(1000, read);
await disk.close();

strictEqual(read.toString(), "kept");
strictEqual((await info("two.qcow2")).svd.index, "valid");
strictEqual(await info("missing").catch((error) => error instanceof SvdError && error.code), "NOT_FOUND");
await initRepository("repository");
