// Command lines that svd and qemu-img must treat alike. Each function gets the images so far, oldest first and as
// `qemu-img info` describes them, and returns the arguments, the images that they change, and what to compare.
// svd may allocate runs shorter than `slackBytes` that qemu-img leaves out.
// An image only ever stands on an older one, so no chain loops.
import fc from "fast-check";

export const imageOptions = fc.constantFrom(
  "cluster_size=64k",
  "cluster_size=64k,lazy_refcounts=on",
  "cluster_size=1k",
  "cluster_size=4k,refcount_bits=4",
  "cluster_size=16k,compat=0.10",
  "cluster_size=32k,extended_l2=on",
  "cluster_size=128k,extended_l2=on",
  "cluster_size=256k,compression_type=zstd",
  "cluster_size=8k,preallocation=metadata",
);

const SIZES = ["3M", "3M", "3M", "2049k", "4195840", "300k", "1049600", "130560"];
const NAMES = ["one", "two"];

const newest = (images, pick) => pick([...images, ...images.slice(-2), ...images.slice(-1)]);
const backingFlags = (flag, image) => (image ? [flag, image.name, "-F", image.format] : []);
const isVersion2 = (image) => image["format-specific"]?.data.compat === "0.10";

export const COMMANDS = {
  create({ images, pick, options, number }) {
    const name = `${number}.img`;
    if (pick([1, 2, 3, 4, 5, 6, 7]) === 1) return { args: ["create", "-f", "raw", name, pick(SIZES)], changes: [name] };
    const backing = images.length > 0 && pick([1, 2, 3, 4, 5]) > 1 ? newest(images, pick) : undefined;
    const size = backing && pick([true, false]) ? [] : [pick(SIZES)];
    const valid = number < 2 && backing ? options.replace(",preallocation=metadata", "") : options;
    return {
      args: ["create", "-f", "qcow2", "-o", valid, ...backingFlags("-b", backing), name, ...size],
      changes: [name],
    };
  },

  resize({ images, pick }) {
    const image = newest(images, pick);
    // QEMU cannot hide a longer backing file from a version 2 image that grows; svd writes the zeroes.
    if (isVersion2(image) && image.chain.length > 1) return undefined;
    const flags = pick([[], [], ["--shrink"], ["--shrink"], ["--preallocation=metadata"], ["--preallocation=full"]]);
    const size = pick([...SIZES, "+1M", "+512", "+70k", "-100k", "-9M", "+1000"]);
    const args = ["resize", "-f", image.format, ...flags, image.name, size];
    // svd maps all that it preallocates.
    return {
      args,
      changes: [image.name],
      output: "text",
      slackBytes: flags[0]?.startsWith("--preallocation") ? Infinity : 0,
    };
  },

  rebase({ images, pick }) {
    const image = newest(images, pick);
    const backing = pick([undefined, ...images.slice(0, images.indexOf(image))]);
    const target = backing ? backingFlags("-b", backing) : ["-b", ""];
    return {
      args: ["rebase", ...pick([[], [], ["-u"]]), ...target, image.name],
      changes: [image.name],
      output: "text",
    };
  },

  commit({ images, pick }) {
    const image = newest(images, pick);
    const base = pick([undefined, undefined, ...image.chain]);
    const args = ["commit", ...(base ? ["-b", base] : pick([[], [], ["-d"]])), image.name];
    return { args, changes: [image.name, ...(base ? [base] : image.chain.slice(1, 2))], output: "text" };
  },

  convert({ images, pick, options, number }) {
    const source = newest(images, pick);
    const name = `${number}.img`;
    const qcow2 = ["-O", "qcow2", "-o", options];
    const other = pick(images);
    const flags = pick([
      ["-O", "raw"],
      qcow2,
      [...qcow2, "-c"],
      [...qcow2, "-S", pick(["0", "4k", "64k"])],
      [...qcow2, "-l", pick(NAMES)],
      [
        ...qcow2,
        ...backingFlags(
          "-B",
          images.find((each) => each.name === source.chain[1]),
        ),
      ],
      ["-n"],
    ]);
    // svd looks for zeroes in aligned blocks of the -S size, and QEMU by sectors. One run may span two blocks.
    // In an overlay, svd also fills a cluster that is zeroed in part, where QEMU may mark all of it.
    const clusterBytes = flags.includes("-B") ? 1024 * Number(/cluster_size=(\d+)k/.exec(options)?.[1] ?? 0) : 0;
    const slackBytes = 2 * Math.max(clusterBytes, flags.at(-1) === "64k" ? 65_536 : 4096);
    if (flags[0] !== "-n")
      return { args: ["convert", ...flags, source.name, name], changes: [name], output: "text", slackBytes };
    if (source.chain.includes(other.name) || other.chain.includes(source.name)) return undefined;
    return { args: ["convert", "-n", "-O", other.format, source.name, other.name], changes: [other.name] };
  },

  amend({ images, pick }) {
    const { name } = newest(images, pick);
    const change = pick([
      "compat=0.10",
      "compat=1.1",
      "lazy_refcounts=on",
      "lazy_refcounts=off",
      "refcount_bits=8",
      "refcount_bits=64",
      "size=5M",
      "cluster_size=2k",
    ]);
    return { args: ["amend", "-o", change, name], changes: [name], output: "text" };
  },

  bitmap({ images, pick }) {
    const { name } = newest(images, pick);
    const action = pick([
      ["--add"],
      ["--add"],
      ["--add", "-g", "4k"],
      ["--add", "--disable"],
      ["--remove"],
      ["--clear"],
      ["--enable"],
      ["--merge", NAMES[0]],
    ]);
    return { args: ["bitmap", ...action, name, pick(NAMES)], changes: [name], output: "text" };
  },

  snapshot({ images, pick }) {
    const { name, snapshots = [] } = newest(images, pick);
    const action = pick(snapshots.length > 0 ? ["-c", "-a", "-a", "-d"] : ["-c", "-c", "-c", "-a", "-d"]);
    const tag = pick([...NAMES, ...snapshots.map((each) => each.name)]);
    return { args: ["snapshot", action, tag, name], changes: [name], output: "text" };
  },

  check({ images, pick }) {
    const repair = pick([[], ["-r", "leaks"], ["-r", "all"]]);
    const { name } = pick(images);
    return {
      args: ["check", "--output=json", ...repair, name],
      changes: repair.length > 0 ? [name] : [],
      output: "json",
    };
  },

  compare({ images, pick }) {
    const args = ["compare", ...pick([[], [], ["-s"]]), newest(images, pick).name, pick(images).name];
    return { args, changes: [], output: "text" };
  },

  measure({ images, pick, options }) {
    const target = pick([
      ["-O", "raw"],
      ["-O", "qcow2", "-o", options],
    ]);
    const source = pick([[pick(images).name], ["--size", pick(SIZES)]]);
    return { args: ["measure", "--output=json", ...target, ...source], changes: [], output: "json" };
  },
};
