/** Every command, grouped by what a person wants to do. `repo init` lives in commands/repo-init.ts. */
export const CATALOG: Record<string, Record<string, string>> = {
  "Run virtual machines": {
    serve: "Serve disks over vhost-user-blk or NBD",
    status: "Show the exports and jobs of a running server",
  },
  "Make and change images": {
    create: "Make a new image, or an overlay on one",
    convert: "Copy a disk into a new image",
    dd: "Copy a range of a disk into a new image",
    resize: "Change the size of a disk",
    amend: "Change the options of a qcow2 image",
    bitmap: "Add, change or remove a dirty bitmap",
  },
  "Keep a disk's history": {
    snapshot: "Freeze the state of disks, running or not",
    history: "List a disk's snapshots",
    rollback: "Take a disk back to a snapshot",
    prune: "Remove snapshots, by name or by age",
    adopt: "Give a disk its name back, after its top moved to other files",
  },
  "Work with chains": {
    index: "Build or remove the index that makes a deep chain fast",
    commit: "Merge layers down into a backing file",
    stream: "Pull the layers below an image up into it",
    drop: "Take one layer out of the middle of a chain",
    rebase: "Give an image another backing file",
  },
  "Look at images": {
    info: "Describe an image or its chain",
    check: "Find and repair damage",
    map: "List which file holds each range",
    compare: "Tell whether two disks hold the same bytes",
    diff: "List the ranges that differ between two layers of a chain",
    measure: "Tell how large an image would be",
    tree: "Draw the chains and clones in a folder",
  },
  "Back up and publish": {
    backup: "Store a disk in a repository",
    restore: "Write a backup or a published image to a file",
    publish: "Store a disk or container image for many hosts to boot",
    checkpoint: "Store a running machine: its disks, memory and devices",
    resume: "Run a copy of a checkpoint",
    "repo init": "Make a repository in a folder or on S3",
    "repo list": "List backups and published images",
    "repo stats": "Show what takes the space",
    "repo verify": "Read everything back, and name what is damaged",
    "repo forget": "Remove backups or images, by name or by age",
    "repo protect": "Keep a version from being forgotten",
    "repo gc": "Free the space that nothing uses",
    "repo optimize": "Store once the chunks that many disks share",
    "repo copy": "Mirror a repository",
    "repo passwd": "Change the key of an encrypted repository",
  },
  "Build and test images": {
    "flow run": "Run steps that pass disks on, and free each after its last reader",
    "flow check": "Check a flow's file, and draw its graph",
  },
  "Set up the shell": {
    completion: "Print a completion script",
    "stand-in": "Make links named qemu-img and qemu-nbd, for programs that call those",
  },
};

export const SUMMARIES: ReadonlyMap<string, string> = new Map(Object.values(CATALOG).flatMap(Object.entries<string>));

/** The first words of the commands that have two. */
export const FAMILIES: ReadonlySet<string> = new Set(["repo", "flow"]);

export function splitCommand(words: readonly string[]): { name: string; rest: string[] } {
  const length = FAMILIES.has(words[0]) ? 2 : 1;
  return { name: words.slice(0, length).join(" "), rest: words.slice(length) };
}
