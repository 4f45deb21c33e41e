// What a power cut can leave of a recorded log. Whatever no finished flush covers may be missing, in any
// combination and so in any order; a write may be torn at sector boundaries; file times may be old ones.
const SECTOR = 512;

const isFlush = ({ type }) => type === "sync" || type === "syncFolder" || type === "failedSync";

/** The changes before `moment` that are not durable. Like Linux, it never retries those that a failed flush met. */
export function pendingAt(log, moment) {
  const [pending, forgotten] = [new Map(), []];
  for (const [i, event] of log.slice(0, moment).entries()) {
    if (!isFlush(event)) {
      pending.set(event, i);
      continue;
    }
    for (const [change, at] of pending) {
      if ((change.type === "name" ? undefined : change.inode) !== event.inode || at >= event.covers) continue;
      pending.delete(change);
      if (event.type === "failedSync") forgotten.push(change);
    }
  }
  return [...forgotten, ...pending.keys()];
}

/** Only what is durable at the end of the log. */
export function durableState(start, log) {
  return replay(start, log, new Map(pendingAt(log, log.length).map((event) => [event, "lost"])));
}

class GrowingFile {
  constructor({ bytes, time } = { bytes: Buffer.of(), time: 0 }) {
    this.room = Buffer.from(bytes);
    this.size = bytes.length;
    this.times = [time];
  }

  resize(size) {
    if (size > this.room.length) this.room = Buffer.concat([this.room], 2 * size);
    if (size < this.size) this.room.fill(0, size, this.size);
    this.size = size;
  }

  write(position, bytes) {
    this.resize(Math.max(this.size, position + bytes.length));
    bytes.copy(this.room, position);
  }
}

/** `fates` says of a change that it is "lost" or "torn". The others reach the disk. */
export function replay(start, events, fates = new Map(), random = undefined) {
  const names = new Map(start.names);
  const files = new Map();
  for (const event of events.filter((each) => !isFlush(each))) {
    const { type, inode, position, bytes } = event;
    if (!files.has(inode)) files.set(inode, new GrowingFile(start.files.get(inode)));
    const file = files.get(inode);
    file.times.push(event.time);
    if (fates.get(event) === "lost") continue;
    if (type === "truncate") file.resize(event.size);
    else if (type === "name") {
      if (names.get(event.remove) === inode) names.delete(event.remove);
      if (event.add) names.set(event.add, inode);
    } else if (fates.get(event) !== "torn") file.write(position, bytes);
    else {
      for (let at = 0, end = SECTOR - (position % SECTOR); at < bytes.length; at = end, end += SECTOR) {
        if (random.below(2)) file.write(position + at, bytes.subarray(at, end));
      }
    }
  }
  // fdatasync does not vouch for times, so a file may have changed and still show the ones it started with.
  const finish = ({ room, size, times }) => ({
    bytes: room.subarray(0, size),
    time: random?.below(4) === 0 ? times[0] : times.at(-1),
  });
  const fileAt = (inode) => (files.has(inode) ? finish(files.get(inode)) : start.files.get(inode));
  return { names, files: new Map([...names.values()].map((inode) => [inode, fileAt(inode)])) };
}

/** Each gives the fate of pending change `i`, where `chosen` is one of them. */
const CUTS = {
  "all lost": () => "lost",
  "some lost": (_i, _chosen, random) => random.pick(["kept", "lost"]),
  "some lost or torn": (_i, _chosen, random) => random.pick(["kept", "lost", "torn"]),
  "one kept": (i, chosen) => (i === chosen ? "kept" : "lost"),
  "one lost": (i, chosen) => (i === chosen ? "lost" : "kept"),
  "one torn": (i, chosen) => (i === chosen ? "torn" : "kept"),
  "older ones lost": (i, chosen) => (i < chosen ? "lost" : "kept"),
};

/** Endless. Every second state is from just before or after a flush ends; the others visit each moment in turn. */
export function* crashStates(start, log, random) {
  const atFlushes = log.flatMap((event, i) => (isFlush(event) ? [i, i, i, i + 1] : []));
  const unvisited = [];
  for (let count = 0; ; count++) {
    if (unvisited.length === 0) unvisited.push(...Array(log.length + 1).keys());
    const atFlush = count % 2 === 1 && atFlushes.length > 0;
    let moment = log.length;
    if (count > 0) moment = atFlush ? random.pick(atFlushes) : unvisited.splice(random.below(unvisited.length), 1)[0];
    const cut = count === 0 ? "all lost" : random.pick(Object.keys(CUTS));
    const pending = pendingAt(log, moment);
    const chosen = random.below(pending.length);
    const fates = new Map(pending.map((event, i) => [event, CUTS[cut](i, chosen, random)]));
    const state = replay(start, log.slice(0, moment), fates, random);
    yield { state, moment, description: `a cut after ${moment} of ${log.length} events, ${cut}` };
  }
}
