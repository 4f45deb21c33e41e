// Ten guests, each booted by itself and stopped once its workload is warm. They have one kernel and one root disk.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, mkdirSync, realpathSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { checkpointableGuest, makeGuestRoot, makeVirtioInitrd } from "../../test/support/guest.js";

const WARM = "echo $$ > /dev/warm; read line < /dev/never";
const python = (code: string): string =>
  `exec python3 -c '${code}\nimport os, time; open("/dev/warm", "w").write(str(os.getpid())); time.sleep(1e6)'`;
const perl = (code: string): string => `exec perl -e '${code}; open F, ">/dev/warm"; print F $$; close F; sleep'`;
const node = (code: string): string =>
  `exec node -e '${code}; fs.writeFileSync("/dev/warm", String(process.pid)); setInterval(() => {}, 1e6)'`;

export const WORKLOADS: Record<string, string> = {
  shell: `for i in $(seq 2000); do eval "v$i=$((i * i))"; done; ${WARM}`,
  "python-json": python(
    'import json; rows = json.loads(json.dumps([{"id": i, "name": "user%d" % i} for i in range(10000)]))',
  ),
  "perl-words": perl('open T, "/usr/lib/python3/text"; while (<T>) { $n{$_}++ for split /\\W+/ }'),
  "node-objects": node('globalThis.rows = Array.from({ length: 20000 }, (_, i) => ({ i, key: "k" + i * 7919 }))'),
  httpd: `httpd -p 8080 -h /usr/lib/python3; ip link set lo up; for i in 1 2 3; do wget -qO /dev/page$i 127.0.0.1:8080/text; done; ${WARM}`,
  "python-sqlite": python(
    'import sqlite3; db = sqlite3.connect(":memory:"); db.execute("create table t(a primary key, b)"); db.executemany("insert into t values(?, ?)", ((i * 7919 % 100003, str(i)) for i in range(10000)))',
  ),
  archive: `tar -czf /dev/json.tgz /usr/lib/python3*/json /usr/lib/python3*/email; sort /usr/lib/python3/text > /dev/sorted; ${WARM}`,
  "perl-primes": perl(
    "for $i (2 .. 100000) { next if $s[$i]; push @p, $i; for ($j = $i * $i; $j <= 100000; $j += $i) { $s[$j] = 1 } }",
  ),
  "node-text": node('globalThis.words = new Set(fs.readFileSync("/usr/lib/python3/text", "utf8").split(/\\W+/))'),
  "python-parser": python("import ast, argparse; tree = ast.parse(open(argparse.__file__).read())"),
};

const INIT = `
export PATH=/bin:/usr/bin PYTHONDONTWRITEBYTECODE=1
mount -t devtmpfs dev /dev; mkfifo /dev/never
sh /workloads/$workload &
until [ -s /dev/warm ]; do sleep 0.2; done
echo "is warm."
while read line; do eval "$line"; echo Done.; done < /dev/console`;

const output = (command: string, ...args: string[]): string => execFileSync(command, args, { encoding: "utf8" }).trim();

/** Returns the raw image. The runtimes are the host's. */
function makeRoot(folder: string): string {
  const [root, image] = [join(folder, "root"), join(folder, "root.raw")];
  if (existsSync(image)) return image;
  const add = (from: string, to = from): void => cpSync(realpathSync(from), join(root, to), { recursive: true });
  const library = output("/usr/bin/python3", "-c", "import os; print(os.path.dirname(os.__file__))");
  const programs = { python3: "/usr/bin/python3", perl: "/usr/bin/perl", node: process.execPath };
  for (const [name, path] of Object.entries(programs)) add(path, `/usr/bin/${name}`);
  const linked = output("sh", "-c", `ldd ${Object.values(programs).join(" ")} ${library}/lib-dynload/_sqlite3*`);
  for (const path of new Set(linked.match(/(?<=[\t ])\/\S+(?= \()/g))) add(path);
  add(library);
  add("guest/svd-regions", "svd-regions");
  for (const name of ["workloads", "usr/lib/python3"]) mkdirSync(join(root, name), { recursive: true });
  output("sh", "-c", `cat ${library}/[a-c]*.py > ${root}/usr/lib/python3/text`);
  for (const [name, script] of Object.entries(WORKLOADS)) writeFileSync(join(root, "workloads", name), script);
  makeVirtioInitrd(folder);
  makeGuestRoot(root, image, INIT, "320M");
  return image;
}

export interface Console {
  /** Waits for `text`, and returns all that has been printed. */
  until(text: string): Promise<string>;
  type(line: string): void;
  stop(): Promise<unknown>;
}

/** Starts QEMU, or svd on it. */
export function launch([program, ...words]: string[], cwd?: string): Console {
  const child = spawn(program, words, { cwd });
  const exited = once(child, "exit");
  let printed = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (data) => {
      printed += data;
    });
  }
  return {
    async until(text) {
      while (!printed.includes(text)) {
        await Promise.race([once(child.stdout, "data"), exited]);
        if (child.exitCode !== null || child.signalCode) throw new Error(`${program} has ended:\n${printed}`);
      }
      return printed;
    },
    type: (line) => void child.stdin.write(`${line}\n`),
    stop() {
      child.kill();
      return exited;
    },
  };
}

export function qemuCommand(
  folder: string,
  workload: string,
  memoryPath: string,
  disk: Parameters<typeof checkpointableGuest>[2],
): string[] {
  return [
    "qemu-system-x86_64",
    ...checkpointableGuest(join(folder, "initrd"), memoryPath, disk, `workload=${workload}`),
  ];
}

/** Leaves root.raw, initrd, and NAME.mem and NAME.regions for each workload, unless they are there. */
export async function makeGuests(folder: string): Promise<void> {
  const drive = `format=raw,snapshot=on,file=${makeRoot(folder)}`;
  for (const workload of Object.keys(WORKLOADS)) {
    const path = join(folder, workload);
    if (existsSync(`${path}.mem`)) continue;
    writeFileSync(`${path}.part`, "");
    const guest = launch(qemuCommand(folder, workload, `${path}.part`, { drive }));
    await guest.until("is warm.");
    guest.type("sh /svd-regions $(cat /dev/warm)");
    const text = await guest.until("Done.").finally(guest.stop);
    writeFileSync(`${path}.regions`, text.slice(text.indexOf("svd regions 1"), text.indexOf("Done.")));
    // The sparse files are a baseline, so they are made as small as they can be.
    execFileSync("fallocate", ["--dig-holes", `${path}.part`]);
    renameSync(`${path}.part`, `${path}.mem`);
  }
}
