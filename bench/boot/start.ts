// The time from nothing on the host to a guest that has run its init.
import { rmSync } from "node:fs";
import { guestArguments } from "../../test/support/guest.js";
import { alternate, figure, median, svd } from "../measure.js";
import { BOOTED, LINK, type Row, type Setting, whileRunning, whileServing } from "./setting.js";
import { startSlowStore } from "./slow-store.js";

/** Returns when the guest said that it is up. */
function boot(file: string, filesToRead: number): Promise<number> {
  const extra = filesToRead > 0 ? ` files=${filesToRead}` : "";
  const args = guestArguments(`format=raw,file=${file}`).map((word) => (word.includes("init=") ? word + extra : word));
  return whileRunning(["qemu-system-x86_64", ...args], new RegExp(BOOTED), async () => performance.now());
}

export async function measureStart(setting: Setting, name: string, filesToRead: number): Promise<Row[]> {
  const { at, rounds } = setting;
  const store = await startSlowStore(at("repo"), LINK);
  const onDemand = (): Promise<number> =>
    whileServing(setting, ["--repo", store.location, "--overlay", at("overlay.qcow2"), name], (uri) =>
      boot(uri, filesToRead),
    );
  const localBootsMs: number[] = [];
  const downloadFirst = async (): Promise<number> => {
    await svd("restore", "-O", "raw", store.location, name, at("download.raw"));
    const downloadedMs = performance.now();
    const bootedMs = await boot(at("download.raw"), filesToRead);
    localBootsMs.push(bootedMs - downloadedMs);
    return bootedMs;
  };
  const samples = await alternate([onDemand, downloadFirst], rounds, async (start) => {
    const [startedMs, bytesBefore] = [performance.now(), store.sent.bytes];
    const seconds = ((await start()) - startedMs) / 1000;
    rmSync(at("download.raw"), { force: true });
    return { seconds, megabytes: (store.sent.bytes - bytesBefore) / 1e6 };
  }).finally(store.stop);

  const [ours, baseline] = [...samples.values()].map((all) => ({
    seconds: median(all.map(({ seconds }) => seconds)),
    megabytes: median(all.map(({ megabytes }) => megabytes)),
  }));
  const describe = ({ seconds, megabytes }: typeof ours): string => `${figure(seconds)} s, ${figure(megabytes)} MB`;
  // On a small machine the download is bound by the processor, which flatters the ratio.
  const idealSeconds = (baseline.megabytes * 1e6) / LINK.bytesPerSecond + median(localBootsMs) / 1000;
  const kind = name === "guest" ? "an image" : "a backup";
  return [
    {
      measure: `boot from ${kind}${filesToRead > 0 ? `, and read ${filesToRead} scattered 1 MB files` : ""}`,
      ours: describe(ours),
      baseline: `download first: ${describe(baseline)} (ideal: ${figure(idealSeconds)} s)`,
      result: `${figure(baseline.seconds / ours.seconds)}× sooner (${figure(idealSeconds / ours.seconds)}×)`,
    },
  ];
}
